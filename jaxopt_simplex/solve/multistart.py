"""The default with gradients: cheap attempts first, and more effort only while it pays.

Each round draws samples, descends on the diffused objective, runs many short local descents, and
polishes the best point if it is new. The first round only polishes the best sample, which is all
that an easy problem with a target needs.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core import random
from ..core.arrays import argmin, by_precision, count, eps, row, select
from ..core.ledger import Ledger, Query
from ..core.method import Method, Outcome, drive, repeat
from ..core.problem import Problem
from ..methods.lanes import Descent, Standing
from ..methods.quasi_newton import QuasiNewton
from ..methods.smoothing import Clouds, Smoothing
from ..methods.spectral import Spectral
from .kicks import kick

_RADII = (0.5, 0.2, 0.07)
_FIRST_STEPS = 6


class Rounds(NamedTuple):
    index: Array
    lanes: Any
    fresh: Array
    homes: Array
    home_scores: Array
    home_fails: Array
    clouds: Clouds
    cloud_best: Array
    lives: Array
    wake: Array
    polished: Array
    polished_miss: Array
    typical: Array
    fresh_best: Array
    hits: Array
    misses: Array
    improved_at: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class Multistart(Method):
    needs_gradients = True
    evaluates_start = True
    meets_constraints = True

    def budget(self, problem: Problem) -> int:
        n = problem.space.size
        return max(20_000, min(100_000 + 5_000 * n, 2 * 10**9 // n))

    def working_set(self, problem: Problem) -> int:
        n = problem.space.size
        return 512 * n + min(n, 256) ** 2 * 8

    def run(self, problem, ledger, start, seed):
        space, limits = problem.space, problem.limits
        n, dtype = space.size, start.dtype
        simple = limits is None and space.convex
        B = 32 if n <= (512 if simple else 40) else 8
        G = 8 if n <= 16 else 1
        descent: Descent[Any] = Spectral() if simple and n > 16 else QuasiNewton(False, 40)
        polish, smoothing = QuasiNewton(), Smoothing(32)
        lane = jnp.arange(B, dtype=jnp.int32)
        radii = jnp.array(_RADII, dtype)
        W = len(_RADII)
        patience = jnp.maximum(ledger.budget, self.budget(problem)) // 3
        inf = jnp.full((), jnp.inf, dtype)

        def one_round(ledger: Ledger, st: Rounds) -> tuple[Ledger, Rounds]:
            own = random.fold(seed, st.index)
            first = st.index == 0
            pool = space.scatter(random.fold(own, 0), B * G)
            pool = select(first & (jnp.arange(B * G) == 0), start[None], pool)
            ledger, seen = problem.evaluate(ledger, Query(pool))
            winners = argmin(seen.values.reshape(B, G)) + G * lane
            starts = pool[winners]
            starts = select((st.index == 1) & (lane == W), start[None], starts)
            typical = jnp.where(jnp.isfinite(st.typical), st.typical, seen.values.min())

            # smoothing
            clouds = st.clouds
            smoothed = jnp.any(clouds.owed > 0)
            if space.convex:
                ledger, clouds = drive(smoothing, problem, ledger, clouds)
            guided = smoothed & (lane < W)

            # lanes
            before = descent.standing(st.lanes)
            fresh = (
                (st.misses == 0) | (lane < B // 4) | ((lane >= B // 2) & jnp.isinf(st.home_scores))
            )
            bases = select(lane < B // 2, ledger.best.point[None], st.homes)
            starts = select(fresh, starts, kick(space, bases, st.homes, random.fold(own, 1)))
            starts = select(guided, clouds.tracks.estimate[jnp.minimum(lane, W - 1)], starts)
            which = ~first & (before.done | guided)
            penalty = None
            if limits is not None:
                penalty = limits.start(10 ** (3 * random.uniform(random.fold(own, 2), (B,), dtype)))
            rival = jnp.where(ledger.best.violation == 0, ledger.best.value, inf)
            lanes = descent.restart(problem, st.lanes, which, starts, penalty, rival)
            fresh = jnp.where(which, fresh & ~guided, st.fresh)
            began = ledger.nfev

            def enough(lanes):
                done = descent.standing(lanes).done
                return (count(done) >= B * 5 // 8) & jnp.all(done | ~guided)

            ledger, lanes = drive(descent, problem, ledger, lanes, enough)
            now: Standing = descent.standing(lanes)
            ended = now.done & ~first

            # polish
            best = ledger.best

            def margin(value):
                gap = jnp.where(jnp.isfinite(typical), jnp.abs(typical - value), 0)
                m = 256 * eps(value) * jnp.abs(value) + by_precision(value, 1e-13, 1e-7) * gap
                if limits is not None:
                    m += by_precision(value, 1e-7, 1e-4) * limits.objective_unit
                return jnp.where(jnp.isfinite(value), m, 0)

            def beats(score, miss, value, violation):
                return jnp.where(
                    (violation > 0) | (miss > 0),
                    miss < 0.999 * violation,
                    score < value - margin(value),
                )

            new = beats(best.value, best.violation, st.polished, st.polished_miss)
            slow = ended & now.unfinished & fresh
            stuck = ~new & (2 * count(slow) > count(ended & fresh))
            promising = ended & beats(now.score, now.miss, best.value, best.violation)
            eligible = jnp.where(jnp.any(promising), promising, slow)
            least = jnp.min(jnp.where(eligible, now.miss, inf))
            pick = argmin(jnp.where(eligible & (now.miss <= least), now.score, inf))
            from_lane = jnp.any(promising) | stuck
            point = jnp.where(
                from_lane, row(now.points, pick), jnp.where(first, ledger.resume, best.point)
            )
            single = polish.idle(problem, point[None])
            penalty = None
            if limits is not None:
                handed = jax.tree.map(lambda a: row(a, pick)[None], now.penalty)
                handed = handed._replace(
                    error=single.penalty.error,
                    updates=single.penalty.updates,
                    weight=jnp.minimum(handed.weight, 1e4),
                )
                penalty = select(
                    from_lane, handed, limits.start(jnp.where(first, 10, 1e3).astype(dtype)[None])
                )
            single = polish.restart(
                problem, single, (new | from_lane)[None], point[None], penalty, inf
            )
            ledger, single = drive(polish, problem, ledger, single)
            last = polish.standing(single)
            best = ledger.best
            improved = beats(best.value, best.violation, st.polished, st.polished_miss)

            # agreement
            def same(s: Standing):
                near = jnp.all(
                    jnp.abs(s.points - best.point[None])
                    <= by_precision(start, 2e-4, 3e-3) * space.spread[None],
                    axis=-1,
                )
                return (near | ~beats(best.value, best.violation, s.score, s.miss)) & s.moved

            agree = same(now)
            votes = ended & fresh & ~now.unfinished & jnp.isfinite(now.score)
            elsewhere = (
                improved
                & ~first
                & jnp.any(jnp.abs(before_point(st) - best.point) > 1e-3 * space.spread)
            )
            hits = (
                jnp.where(elsewhere, 0, st.hits)
                + count(votes & agree)
                + jnp.where(stuck & same(last)[0], B // 4, 0)
            )
            misses = (
                st.misses
                + count(votes & ~agree)
                + (elsewhere | (stuck & ~same(last)[0])).astype(jnp.int32)
            )
            improved_at = jnp.where(improved, ledger.nfev, st.improved_at)
            stale = ledger.nfev - improved_at
            unanimous = (misses == 0) & (hits >= (2 * B if n <= 16 else B * 5 // 8))
            confirmed = (hits >= B // 2) & (stale >= jnp.maximum(improved_at, patience // 8))
            done = (
                (unanimous | confirmed | (stale >= patience))
                & ~last.unfinished[0]
                & (not problem.persist)
            )

            # homes
            score = jnp.where(now.miss > 0, inf, now.score)
            better = ended & (score < st.home_scores - margin(st.home_scores))
            fails = jnp.where(better, 0, st.home_fails + ended.astype(jnp.int32))
            homes = select(better, now.points, st.homes)
            home_scores = jnp.where(better, score, jnp.where(fails > 30, inf, st.home_scores))

            # smoothing schedule
            fresh_best = jnp.minimum(st.fresh_best, jnp.min(jnp.where(ended & fresh, score, inf)))
            top = score[:W].min()
            gained = top < st.cloud_best - margin(st.cloud_best)
            lives = jnp.where(
                smoothed,
                jnp.where(
                    top < fresh_best - margin(fresh_best),
                    jnp.where(gained, 4, st.lives - 1),
                    st.lives - 2,
                ),
                st.lives,
            )
            winner = lane[:W] == argmin(score[:W])
            owed = jnp.where(winner & (lives > 0), clouds.tracks.steps, 0)
            owed = jnp.where(
                (lives > 0) & ~winner, jnp.maximum(clouds.tracks.steps.max() // 8, 2), owed
            )
            clouds = clouds._replace(owed=owed)
            wake = first | ((lives <= 0) & (ledger.nfev >= st.wake) & (misses > 0))
            shrink = jnp.where(
                first, 1, jnp.exp(-3 * random.uniform(random.fold(own, 3), (), dtype))
            )
            anew = smoothing.begin(
                jnp.where(first, space.center, best.point), radii * shrink, random.fold(own, 4)
            )
            anew = anew._replace(owed=jnp.full(W, _FIRST_STEPS * space.convex, jnp.int32))
            clouds = select(wake, anew, clouds)
            return ledger, Rounds(
                st.index + 1,
                lanes,
                fresh,
                select(lane == 0, best.point[None], homes),
                home_scores,
                fails,
                clouds,
                jnp.where(
                    wake, inf, jnp.where(smoothed, jnp.minimum(top, st.cloud_best), st.cloud_best)
                ),
                jnp.where(wake, 2, lives),
                jnp.where(lives > 0, ledger.nfev + ledger.nfev // 2, st.wake),
                jnp.where(last.unfinished[0], inf, best.value),
                best.violation,
                typical,
                fresh_best,
                hits,
                misses,
                improved_at,
                done,
            )

        def before_point(st):
            return st.homes[0]

        points = jnp.broadcast_to(start, (B, n))
        zero = jnp.int32(0)
        state = Rounds(
            zero,
            descent.idle(problem, points),
            lane < 0,
            points,
            jnp.full(B, inf),
            0 * lane,
            smoothing.begin(start, radii, seed),
            inf,
            zero,
            zero,
            inf,
            inf,
            inf,
            inf,
            zero,
            zero,
            ledger.nfev,
            jnp.array(False),
        )
        ledger, state = repeat(lambda st: st.done, one_round, ledger, state)
        return ledger, Outcome(state.done, state.index)
