"""Basin hopping by groups of lanes: the elite from the best point, and teams from their own."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import random
from ...core.arrays import argmin, once, select, where
from ...core.ledger import Entry
from ...core.reductions import sums
from ...core.space import Space
from ...methods.comparison import Comparison
from ...methods.local.descent import Standing
from ...methods.sampling.basin_hopping import Moves, perturb
from ..portfolio.plan import Plan


class Teams(NamedTuple):
    """For each group, the best minimum since its last random start, and how its hopping goes."""

    points: Array
    scores: Array  # inf for a group that has none
    fails: Array  # descents since its last gain
    tries: Array  # and since its random start
    moves: Moves
    chosen: Array  # the move that each lane set out with


@dataclasses.dataclass(frozen=True)
class Hopping:
    """Equal groups of lanes. A quarter start at random, and a quarter are the elite.

    Each of the other groups is a team, which knows nothing of the rest. More lanes make both more
    teams and larger ones, so width buys breadth and depth.
    """

    groups: int
    members: int
    #: Descents without gain for each variable, and ten more, after which a team starts afresh. It
    #: waits longer if its gains took long. Most of the elite then start at random, a little later.
    patience: float = 4.0
    waited: float = (
        0.7  # any move improves a poor minimum, so a win counts by its wait to this power
    )
    clear: float = (
        0.01  # a win closes this share of the gap to the best value; less may be no new minimum
    )

    @classmethod
    def of(cls, plan: Plan) -> "Hopping":
        """With the most lanes up to the plan's, but at least 8."""
        groups = 4 << ((max(plan.lanes // plan.narrow, 1).bit_length() - 1) // 2)
        hopping = cls(groups, max(plan.lanes // groups, 2))
        # Costly descents are so few that each team would get only one start.
        return dataclasses.replace(hopping, patience=1.0) if plan.costly else hopping

    @property
    def width(self) -> int:
        return self.groups * self.members

    @property
    def lane(self) -> np.ndarray:
        return np.arange(self.width, dtype=np.int32)

    @property
    def teamed(self) -> np.ndarray:
        return self.lane >= self.width // 2

    @property
    def elite(self) -> np.ndarray:
        return (self.lane >= self.width // 4) & ~self.teamed

    def begin(self, start: Array) -> Teams:
        zero = jnp.zeros(self.groups, start.dtype)
        points = jnp.broadcast_to(start, (self.groups, len(start)))
        chosen = jnp.zeros(self.width, jnp.int32)
        return Teams(points, zero + jnp.inf, zero, zero, Moves.untried(start), chosen)

    def leaderless(self, teams: Teams) -> Array:
        """The lanes that should hop, but have no minimum to hop from."""
        return jnp.repeat(jnp.isinf(teams.scores), self.members) & (self.teamed | self.elite)

    def at_random(self, teams: Teams) -> Array:
        """The lanes whose next start is a random one."""
        stale = jnp.repeat(self._stale(teams, 2.5), self.members)
        stale &= self.elite & (self.lane % 4 > 0)
        return ~(self.teamed | self.elite) | self.leaderless(teams) | stale

    def hop(
        self, teams: Teams, space: Space, minima: Array, which: Array, seed: Array
    ) -> tuple[Teams, Array]:
        """A start for each lane, of which `which` are used. `minima` are where the lanes stand."""
        moves, lane = teams.moves.draw(random.fold(seed, 0), self.width), self.lane
        # A team borrows from its own members and from random starts, and the elite from anyone.
        draws = random.integers(random.fold(seed, 1), (2, self.width), self.width)
        own = (lane - lane % self.members)[None] + draws % self.members
        free = (draws < self.width // 8) | self.elite[None] & (draws % 3 > 0)
        first, second = minima[where(free, draws, own)]
        bases = jnp.repeat(teams.points, self.members, axis=0)
        starts = perturb(space, bases, (first, second), moves, seed)
        return teams._replace(chosen=where(which, moves, teams.chosen)), starts

    def learn(
        self, teams: Teams, compare: Comparison, ends: Standing, hopped: Array, best: Entry
    ) -> tuple[Teams, Array]:
        """Take in the descents that are done. It also gives the values of the teams that end."""
        rival, reached = where(best.violation == 0, best.value, jnp.inf), ends.reached
        teams = self._count(teams, compare, ends, hopped & ends.done, rival)
        top = argmin(reached.reshape(self.groups, -1)) + self.lane[:: self.members]
        # An equal minimum is taken too, so that a team can cross a plateau of them.
        taken = once(reached[top] <= teams.scores + compare.margin(teams.scores))
        points, scores = select(taken, (ends.points[top], reached[top]), teams[:2])

        elite, teamed = self.elite[:: self.members], self.teamed[:: self.members]
        lags = elite & (compare.below(rival, scores) | jnp.isinf(scores))
        points, scores = select(lags, (best.point[None], rival[None]), (points, scores))
        teams = teams._replace(points=points, fails=where(lags, 0, teams.fails))
        # The elite takes over from a team that has got as far as the best point.
        over = once(teamed & (compare.level(scores, rival) | self._stale(teams, 1)))
        ended = where(over & (teams.tries > 0), scores, jnp.nan)
        fails, tries = where(over, 0, teams.fails), where(over, 0, teams.tries)
        return teams._replace(scores=where(over, jnp.inf, scores), fails=fails, tries=tries), ended

    def _stale(self, teams: Teams, times: float) -> Array:
        waits = self.patience * (teams.points.shape[1] + 10) + (teams.tries - teams.fails) / 2
        return teams.fails > times * waits

    def _count(
        self, teams: Teams, compare: Comparison, ends: Standing, hopped: Array, rival: Array
    ) -> Teams:
        """Book the hops that have ended, to their groups and to their moves."""
        shape, dtype = (self.groups, self.members), teams.scores.dtype
        bar = teams.scores - self.clear * (teams.scores - rival) - compare.uncertainty(rival)
        won = once(hopped.reshape(shape) & (ends.reached.reshape(shape) < bar[:, None]))
        tried, wins = sums(hopped.reshape(shape).astype(dtype), won.astype(dtype))
        worth = ((teams.fails + tried) / jnp.maximum(wins, 1)) ** self.waited
        gains, costs = where(won, worth[:, None], 0), where(hopped, ends.age.astype(dtype), 0)
        return teams._replace(
            fails=where(wins > 0, 0, teams.fails + tried),
            tries=teams.tries + tried,
            moves=teams.moves.learn(teams.chosen, gains.ravel(), costs),
        )
