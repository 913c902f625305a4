"""Evolution whose points come back one by one, in any order.

Each point that goes out has a ticket with the random draw that made it. A draw that comes back
late is applied to the distribution as it is by then, as in Glasmachers, "A natural evolution
strategy with asynchronous strategy updates". A whole batch in order gives plain `Evolution`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core import loops, random
from ...core.arrays import count, select, where
from ...core.ledger import Answer
from ...core.problem import Problem
from ...core.space import Space
from . import cma
from .evolution import Evolution, Run, Runs, noted

#: The step size, in spreads, with which a run takes up a best point from elsewhere.
_ADOPTED_SIGMA = 0.1


class Tickets(NamedTuple):
    """Where each point of a batch came from."""

    draws: Array
    wanted: Array  # the point before its projection
    run: Array  # how many runs had ended; -1 for a point that evolution did not propose


class Returns(NamedTuple):
    """Points that are back, until they make a batch."""

    tickets: Tickets
    points: Array
    values: Array
    length: Array
    issued_at: Array  # the batches told when tickets were last issued


@dataclasses.dataclass(frozen=True)
class _Replayed(Evolution):
    tickets: Tickets

    def propose(self, space: Space, state: Runs) -> tuple[Array, Array]:
        return self.tickets[:2]


def no_returns(tickets: Tickets) -> Returns:
    blank = jax.tree.map(jnp.zeros_like, tickets)
    return Returns(blank, blank.wanted, blank.wanted[:, 0], jnp.int32(0), jnp.int32(-1))


def issue(space: Space, runs: Runs, batch: int, usual: Array, salt: Array) -> Tickets:
    """A batch of tickets: evolution's `usual` one, or else one that differs for each `salt`."""
    # The first batch of all holds the start.
    varied = runs._replace(seed=random.fold(runs.seed, salt + 3), spent=runs.spent + 1)
    proposal = Evolution(batch).propose(space, select(usual, runs, varied))
    return Tickets(*proposal, jnp.broadcast_to(runs.tally.runs, (batch,)))


def hand_in(
    problem: Problem, runs: Runs, returns: Returns, tickets: Tickets, answer: Answer
) -> tuple[Runs, Returns]:
    """Take the lanes that were evaluated, and tell evolution the batch that they complete."""
    batch, current = len(tickets.run), answer.evaluated & (tickets.run == runs.tally.runs)
    places = where(current, returns.length + jnp.cumsum(current, dtype=jnp.int32) - 1, 2 * batch)

    def joined(old: Array, new: Array) -> Array:
        return jnp.concatenate([old, new]).at[places].set(new, mode="drop")

    queue = jax.tree.map(joined, returns[:3], (tickets, answer.points, answer.values))
    head, rest = (jax.tree.map(part, queue) for part in (lambda a: a[:batch], lambda a: a[batch:]))
    length = returns.length + count(current)
    full, whole = length >= batch, answer._replace(points=head[1], values=head[2])
    told = loops.cond(
        full, lambda: _Replayed(batch, head[0]).tell(problem, runs, whole), lambda: runs
    )
    length = where(told.tally.runs > runs.tally.runs, 0, where(full, length - batch, length))
    tickets, points, values = select(full, rest, head)
    return told, Returns(tickets, points, values, length, returns.issued_at)


def take_up(space: Space, runs: Runs, point: Array, value: Array) -> Runs:
    """Begin the run again at a best point that evolution did not find."""
    sigma, old = jnp.full_like(value, _ADOPTED_SIGMA), runs.gaussian
    return runs._replace(
        gaussian=cma.begin(space, old, point, sigma, old.population),
        run=Run.at(point, runs.run.kind)._replace(value=value),
        tally=noted(runs, point, value, jnp.zeros_like(value), jnp.array(False)),
    )
