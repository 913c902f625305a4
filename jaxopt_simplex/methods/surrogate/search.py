"""The surrogate search: a flat design, then the points that two models expect most of.

One model sees the whole window (Jones, Schonlau and Welch, "Efficient global optimization of
expensive black-box functions"). The other sees the neighbours of the best point at their own
scale, and proposes within a trust region. They take turns, as in Diouane, Picheny, Le Riche and
Scotto Di Perrotolo, "TREGO: a trust-region framework for efficient global optimization".
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core import loops, random
from ...core.arrays import argmin, count, row, select, where
from ...core.ledger import Entry, best_of
from ...core.penalty import Limits
from ...core.problem import Problem
from ...core.space import Space
from ..archive import Archive
from ..novelty import Taken
from . import model
from .admission import Admission, least_gap
from .feasibility import Restrictions
from .proposal import Feasibility, Prospect

#: The trust region's radius, in extents of the local sample: its factors and its limits.
_GROW, _SHRINK, _RADII = 1.5, 0.8, (0.07, 1.5)
#: The global model alone proposes in this first share of the budget, and the local in the last.
_OPENING, _CLOSING = 0.15, 0.7
#: In fewer variables than this, a few hundred points can explore the window. There, half of the
#: global model's turns take its deviation for this many times as large, which leads to other
#: basins. In more variables that leads only to corners, and it gets one turn in three.
_EXPLORABLE, _BOLD = 8, 2.5
#: The flat samples among which the design looks for a feasible one.
_DESIGN_TRIES = 64
#: In many variables, most points of the design are drawn this far towards the centre.
_DRAWN_IN = 0.4


class Beliefs(NamedTuple):
    """What is carried from one proposal to the next."""

    seed: Array
    start: Array
    hyper: model.Hyper  # rows: the objective's global and local models, then the constraints'
    fitted: Array  # the evaluations at the last fit of each
    leader: Array  # the row of the archive that is believed best
    radius: Array
    local: Array  # whose turn it was
    failures: Array  # of the local model, in a row
    seen: Array  # the evaluations at the last proposal
    asked: Array


def first_beliefs(space: Space, start: Array, seed: Array, noisy: bool) -> Beliefs:
    hyper = jax.tree.map(lambda a: jnp.stack([a] * 4), model.first_guess(space, noisy))
    none, radius = jnp.int32(0), jnp.ones((), start.dtype)
    fitted = jnp.zeros(2, jnp.int32)
    return Beliefs(seed, start, hyper, fitted, none, radius, none > 0, none, none, none)


def caught_up(beliefs: Beliefs, told: Array, asked: Array, leader: Array) -> Beliefs:
    """First beliefs, moved on to where a search with these evaluations might stand."""
    waited = (told - 1 - leader).astype(beliefs.radius.dtype)
    radius = jnp.clip(_SHRINK ** (waited / 2), *_RADII)
    return beliefs._replace(
        leader=leader, radius=radius, local=asked % 2 == 0, seen=told, asked=asked
    )


def design_size(space: Space) -> int:
    """The flat samples that come before any model."""
    return space.dim + 4


def standing(problem: Problem, limits: Limits | None, archive: Archive) -> tuple[Array, Array]:
    """The objective and the violation of each row; inf for a failed or an empty one."""
    violation = jnp.zeros_like(archive.fun)
    if limits is not None:
        violation = limits.violation(archive.constraints / limits.unit[None])
    objective = problem.objective(archive.fun)
    return where(archive.sound, objective, jnp.inf), where(archive.sound, violation, jnp.inf)


def first_of_equals(old: Entry, new: Entry) -> Entry:
    """The ledger gives a tie to the later point, which here would take an optimum off its face."""
    tied = (new.value == old.value) & (new.violation == old.violation) & (old.value < jnp.inf)
    return select(tied, old, new)


@dataclasses.dataclass(frozen=True)
class Surrogate:
    """It proposes points for the slots of a batch, given all that has been evaluated."""

    problem: Problem
    rows: int  # the most points that one model sees
    budget: Array
    restrictions: Restrictions | None = None
    noisy: bool = False
    far: Array | None = None  # rows well outside the domain, which inform but do not lead
    blur: Array | None = None  # see `Admission`
    resolution: float = 0  # a proposal differs from every other point by this share: `least_gap`
    warm_steps: int = 8  # of a fit on more data than the last one
    cold_steps: int = 30  # and on a quarter more

    def limits(self, archive: Archive) -> Limits | None:
        space, restrictions = self.problem.space, self.restrictions
        return None if restrictions is None else restrictions.limits(archive, design_size(space))

    def fill(
        self, beliefs: Beliefs, archive: Archive, pending: Array, waiting: Array, slots: Array
    ) -> tuple[Beliefs, Array, Array]:
        """Propose into the first `slots` rows of `pending`, which are not among those `waiting`.

        The mask that it returns lacks a slot only if a finite domain has no point left for it.
        """
        limits = self.limits(archive)

        def propose(carry: tuple[Array, Beliefs, Array, Array]) -> Any:
            slot, beliefs, pending, waiting = carry
            taken = Taken.of(archive, pending, waiting)
            beliefs, point, fresh = self._propose(beliefs, archive, limits, taken)
            return slot + 1, beliefs, pending.at[slot].set(point), waiting.at[slot].set(fresh)

        start = jnp.int32(0), beliefs, pending, waiting
        return loops.while_loop(lambda carry: carry[0] < slots, propose, start)[1:]

    def _propose(
        self, beliefs: Beliefs, archive: Archive, limits: Limits | None, taken: Taken
    ) -> tuple[Beliefs, Array, Array]:
        space, seed = self.problem.space, random.fold(beliefs.seed, beliefs.asked)
        design = jnp.clip(self.budget // 3, 3, design_size(space))
        designing = (count(taken.mask) < design) | (count(archive.sound) < 2)
        first_best = best_of(*self._standing(limits, archive))
        beliefs, point = loops.cond(
            designing,
            lambda: (beliefs._replace(leader=first_best), self._flat(beliefs, limits, taken, seed)),
            lambda: self._modelled(beliefs, archive, limits, taken, seed),
        )
        gap = least_gap(space, point, self.resolution) if self.resolution else None
        # Under noise a repeat says something new.
        taken = taken._replace(mask=taken.mask & (not self.noisy))
        admission = Admission(space, self.restrictions, limits, self.blur)
        point, fresh = admission.admit(point, taken, random.fold(seed, 3), gap)
        return beliefs._replace(seen=archive.length, asked=beliefs.asked + 1), point, fresh

    def _standing(self, limits: Limits | None, archive: Archive) -> tuple[Array, Array]:
        """`standing`, in which a far row trails every other, unless there is no other."""
        objective, violation = standing(self.problem, limits, archive)
        if self.far is None:
            return objective, violation
        return objective, where(self.far & jnp.any(archive.sound & ~self.far), jnp.inf, violation)

    def _flat(self, beliefs: Beliefs, limits: Limits | None, taken: Taken, seed: Array) -> Array:
        """The start, and then points that cover the window; feasible ones, if that is known."""
        space, restrictions = self.problem.space, self.restrictions
        place = beliefs.asked + random.integers(beliefs.seed, (), 2**16)
        point = space.cover(seed, place, 1)[0]
        if space.dim >= _EXPLORABLE:
            # Flat samples of a large box lie near its faces, far from wherever the optimum is.
            drawn = space.boxed & jnp.asarray(~space.discrete) & (beliefs.asked % 4 != 0)
            point = where(drawn, point + _DRAWN_IN * (space.center - point), point)
        if restrictions is not None and limits is not None and restrictions.known.any():
            tries = jnp.concatenate([point[None], space.sample(seed, _DESIGN_TRIES)])
            excess = limits.excess(jax.vmap(restrictions.at)(tries) / limits.unit[None])
            missed = jnp.any((excess != 0) & jnp.asarray(restrictions.known)[None], axis=1)
            point = row(tries, argmin((missed | taken.holds(tries)).astype(jnp.int32)))
        return where(beliefs.asked == 0, beliefs.start, point)

    def _modelled(
        self, beliefs: Beliefs, archive: Archive, limits: Limits | None, taken: Taken, seed: Array
    ) -> tuple[Beliefs, Array]:
        space = self.problem.space
        objective, violation = self._standing(limits, archive)
        best = beliefs.leader if self.noisy else best_of(objective, violation)
        beliefs = self._take_turn(beliefs, archive.length, best)
        center = row(archive.points, best)
        center = center if self.far is None else space.project(center)
        sample, rows = self._sample(beliefs, archive, taken, center, seed)
        which = beliefs.local.astype(jnp.int32)
        cold = 4 * archive.length > 5 * beliefs.fitted[which]
        steps = where(cold, self.cold_steps, self.warm_steps).astype(jnp.int32)
        further = archive.length == beliefs.fitted[which]
        steps = where(further, 0, steps)
        sound = sample.told & archive.sound[rows]

        def fit(index: Array, sample: model.Sample, outputs: Array, warp: bool) -> model.Model:
            hyper = jax.tree.map(lambda a: row(a, index), beliefs.hyper)
            return model.fit(space, hyper, sample, outputs, steps, noisy=self.noisy, warp=warp)

        fitted = fit(which, sample, model.heights(objective[rows], sound)[:, None], True)
        hyper, feasibility = _stored(beliefs.hyper, which, fitted), None
        if self.restrictions is not None and limits is not None:
            level, learned = row(archive.constraints, best) / limits.unit, None
            if not self.restrictions.known.all():
                values = archive.constraints[rows] / limits.unit[None] - level[None]
                own = sample._replace(told=sound, used=sound | (sample.used & ~sample.told))
                learned = fit(2 + which, own, values, False)
                hyper = _stored(hyper, 2 + which, learned)
            feasibility = Feasibility(self.restrictions, limits, learned, level)

        means = fitted.predict(sample.points)[0][:, 0]
        misses = where(sound, violation[rows], jnp.inf)
        # A point that awaits its value is believed to have its mean, and to be feasible.
        rivals = (misses == 0) | (sample.used & ~sample.told & (misses.min() == 0))
        bar = jnp.min(means, where=rivals, initial=jnp.inf)
        bold = ~beliefs.local & (random.integers(seed, (), 2) == 0) & (space.dim < _EXPLORABLE)
        doubt = where(bold & (not self.noisy), _BOLD, 1).astype(bar.dtype)
        prospect = Prospect(fitted, bar, doubt, beliefs.radius, beliefs.local, feasibility)
        beliefs = beliefs._replace(
            hyper=hyper,
            fitted=beliefs.fitted.at[which].set(archive.length),
            leader=rows[best_of(means, misses)] if self.noisy else best,
        )
        return beliefs, prospect.best(None if self.noisy else taken, seed, further)

    def _take_turn(self, beliefs: Beliefs, told: Array, best: Array) -> Beliefs:
        """Judge the last proposals. The model that has just gained keeps its turn."""
        judged = (told > beliefs.seen) & beliefs.local
        # Under noise a new point leads only after the next fit.
        gained = (told > beliefs.seen) & (best >= beliefs.seen - int(self.noisy))
        factor = where(judged, where(gained, _GROW, _SHRINK), 1).astype(beliefs.radius.dtype)
        failures = where(gained, 0, beliefs.failures + judged.astype(jnp.int32))
        space, spent = self.problem.space, self._spent(told)
        again = (beliefs.asked % 3 != 0) & (space.dim >= _EXPLORABLE)
        again |= self._closing(told) & (spent < 1)
        local = where(gained, beliefs.local, ~beliefs.local | again)
        # A local model that has long gained nothing has converged, and gets one turn in four.
        local &= (failures < 4 * design_size(space)) | (beliefs.asked % 4 == 0)
        return beliefs._replace(
            radius=jnp.clip(factor * beliefs.radius, *_RADII),
            failures=failures,
            local=local & (spent >= _OPENING),
        )

    def _spent(self, told: Array) -> Array:
        return told.astype(jnp.float32) / self.budget.astype(jnp.float32)

    def _closing(self, told: Array) -> Array:
        return self._spent(told) > _CLOSING

    def _neighbours(self, beliefs: Beliefs, told: Array) -> Array:
        """How many points the local model sees: enough to fix a quadratic.

        At the close, every second turn sees so few that it descends a rugged function's last dip.
        """
        n = self.problem.space.dim
        usual = jnp.int32((n + 1) * (n + 2) // 2 + n)
        if self.noisy:
            return jnp.maximum(usual, told // 2)
        return where(self._closing(told) & (beliefs.asked % 2 == 0), 2 * n + 4, usual)

    def _sample(
        self, beliefs: Beliefs, archive: Archive, taken: Taken, center: Array, seed: Array
    ) -> tuple[model.Sample, Array]:
        """The points that this turn's model sees, and the rows of those that are in the archive.

        They are the nearest, but a global model that explores takes half of them at random.
        """
        space, length = self.problem.space, len(archive.fun)
        rows = min(self.rows, len(taken.mask))
        distance = jnp.sum(model.offsets(space, 0.0, center, taken.points) ** 2, axis=1)
        distance = where(taken.mask, distance, jnp.inf)
        awaited = jnp.arange(len(distance), dtype=jnp.int32) >= length
        median = -lax.top_k(-distance, max(rows // 2, 1))[0][-1]
        luck = random.uniform(random.fold(seed, 4), distance.shape, distance.dtype)
        shuffled = taken.mask & (distance > median) & ~beliefs.local & (space.dim < _EXPLORABLE)
        key = where(awaited & taken.mask, distance / 1e3, where(shuffled, median + luck, distance))
        chosen = lax.top_k(-key, rows)[1]
        told = taken.mask[chosen] & ~awaited[chosen]
        neighbours = self._neighbours(beliefs, archive.length)
        told &= ~beliefs.local | (jnp.cumsum(told, dtype=jnp.int32) <= neighbours)
        used = told | (taken.mask & awaited)[chosen]
        order = jnp.argsort(~told, stable=True)
        chosen, told, used = chosen[order], told[order], used[order]
        points = where(used[:, None], taken.points[chosen], center[None])
        wide = ~(beliefs.local & self._closing(archive.length))
        sample = model.Sample(points, told, used, center, beliefs.local, wide)
        return sample, jnp.minimum(chosen, length - 1)


def _stored(hyper: model.Hyper, index: Array, fitted: model.Model) -> model.Hyper:
    return jax.tree.map(lambda rows, new: rows.at[index].set(new), hyper, fitted.hyper)
