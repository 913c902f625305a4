"""One search on several devices: each runs its share of the lanes, and they trade best points.

This is the island model of parallel evolution. Between rounds the devices exchange a few points,
so they keep in step there and nowhere else.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..core import loops, random
from ..core.arrays import MAX_COUNT, row, where
from ..core.ledger import Crossing, Entry, Ledger, best_of
from ..core.method import Around, Outcome, repeat
from ..core.problem import Problem
from ..core.result import Effort

#: The state of a search, which has a flag `done`.
State = TypeVar("State", bound=Any)


class _Link(NamedTuple):
    """What an island knows of the others. It is the problem's `link`."""

    axes: tuple[Any, ...]
    whole: Ledger  # the search's, at its start
    observe: Callable[[Ledger, Array], Ledger] | None


@dataclasses.dataclass(frozen=True)
class Islands(Around):
    """`search` on each device of `mesh`. The problem's `lanes` are those of one device."""

    mesh: Mesh

    def budget(self, problem: Problem) -> int:
        return min(self.search.budget(problem) * self.mesh.size, MAX_COUNT)

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        axes, islands = self.mesh.axis_names, self.mesh.size

        def island(whole: Ledger, start: Array, seed: Array) -> tuple[Ledger, Outcome]:
            index, left = lax.axis_index(axes), whole.budget - whole.nfev
            share = left // islands + (index < left % islands).astype(jnp.int32)
            own = whole._replace(nfev=jnp.int32(0), budget=share, history=None)
            own = own._replace(stages=jax.tree.map(jnp.zeros_like, whole.stages))
            link = _Link(axes, whole, problem.observe)
            posed = dataclasses.replace(problem, link=link, observe=None)
            seed = random.fold(seed, index)
            start = where(index == 0, start, problem.space.sample(~seed, 1)[0])
            whole, outcome = self.search.run(posed, own, start, seed)
            ends = lax.all_gather(outcome._replace(stalled=jnp.asarray(outcome.stalled)), axes)
            hits = None if ends.hits is None else jnp.sum(ends.hits, dtype=jnp.int32)
            return whole, Outcome(
                jnp.any(ends.converged), jnp.max(ends.nit), stalled=jnp.all(ends.stalled), hits=hits
            )

        same = PartitionSpec()
        spread = jax.shard_map(
            island, mesh=self.mesh, in_specs=same, out_specs=same, check_vma=False
        )
        return spread(ledger, start, seed)  # type: ignore[no-any-return]


class _Between(NamedTuple):
    """An island between two rounds."""

    whole: Ledger  # the same on all of them
    own: Ledger
    state: Any
    resting: Array  # it is done and has had no news since, or it has spent its share
    over: Array


def rounds(
    problem: Problem,
    body: Callable[[Ledger, State], tuple[Ledger, State]],
    ledger: Ledger,
    state: State,
) -> tuple[Ledger, State]:
    """Apply `body` until the state is done. An island returns the ledger of the whole search.

    That search ends when half of the islands are resting, and no point was new to any.
    """
    link: _Link | None = problem.link
    if link is None:
        return repeat(lambda state: state.done, body, ledger, state)

    def step(now: _Between) -> _Between:
        wanted = ~now.resting & ~now.over
        own, state = loops.seldom(wanted, lambda pair: body(*pair), (now.own, now.state))
        everyone, done = lax.all_gather((own, state.done), link.axes)
        whole = _pooled(link, now.whole, everyone)
        news = (everyone.best.value > whole.best.value) | (
            everyone.best.violation > whole.best.violation
        )
        resting = (done & ~news) | everyone.exhausted
        over = whole.stopped | ((2 * jnp.sum(resting) >= len(resting)) & ~jnp.any(news))
        whole = whole._replace(exhausted=whole.exhausted | (over & ~whole.stopped & ~jnp.any(done)))
        own = own._replace(best=whole.best, crossing=whole.crossing)
        return _Between(whole, own, state, row(resting, lax.axis_index(link.axes)), over)

    first = _Between(link.whole, ledger, state, jnp.array(False), link.whole.stopped)
    last = loops.while_loop(lambda now: ~now.over, step, first)
    return last.whole, last.state


def _pooled(link: _Link, whole: Ledger, everyone: Ledger) -> Ledger:
    """The search's ledger, brought up to date from the stack of the islands' own."""
    nfev, crossing = link.whole.nfev + jnp.sum(everyone.nfev, dtype=jnp.int32), everyone.crossing
    if crossing is not None:
        below, above = _best(crossing.below), _best(crossing.above)
        crossing = Crossing(below, above, jnp.nanmin(crossing.slack), crossing.wanted[0])
    pooled = whole._replace(best=_best(everyone.best), nfev=nfev, crossing=crossing).marked()
    if whole.stages is not None:
        finder, stages = best_of(everyone.best.value, everyone.best.violation), {}
        for name, (spent, found) in everyone.stages.items():  # type: ignore[union-attr]
            spent = link.whole.stages[name].nfev + jnp.sum(spent, dtype=jnp.int32)  # type: ignore[index]
            stages[name] = Effort(spent, row(found, finder))
        pooled = pooled._replace(stages=stages)
    if everyone.runners_up is not None:
        pooled = pooled._replace(runners_up=everyone.runners_up.pooled())
    return pooled if link.observe is None else link.observe(pooled, nfev - whole.nfev)


def _best(entries: Entry) -> Entry:
    index = best_of(entries.value, entries.violation)
    return Entry(*(row(column, index) for column in entries))
