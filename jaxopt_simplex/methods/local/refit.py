"""A fit from a start that is known to be close, as each point of a profile is."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...core.arrays import where
from ...core.checks import settings
from ...core.ledger import Ledger
from ...core.method import Method, Outcome, drive
from ...core.problem import Problem
from .levenberg_marquardt import LevenbergMarquardt


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Refit(Method):
    """Levenberg–Marquardt alone, with no test of the result and no error bars."""

    width: Any  # of a window that suits the start, before division by the unit; 0 if unknown

    needs_gradients = True
    evaluates_start = True

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        space, width = problem.space, self.width.astype(start.dtype) / problem.space.unit
        posed = problem.zoom(start, where(width > 0, jnp.minimum(width, space.width), space.width))
        ratio = space.unit / posed.space.unit
        method = LevenbergMarquardt(limit=500, first_damping=1e-5, tolerance=1e-9)
        points, worst = (start * ratio)[None], jnp.full((), jnp.inf, start.dtype)
        lanes = method.restart(posed, method.idle(posed, points), jnp.ones(1, bool), points, worst)
        ledger, lanes = drive(
            method, posed, ledger.rescaled(ratio)._replace(runners_up=None), lanes
        )
        end = method.standing(lanes)
        converged = end.done[0] & ~end.unfinished[0] & ~ledger.exhausted
        return ledger.rescaled(1 / ratio), Outcome(converged, end.age[0], fit={})
