"""IPOP-CMA-ES by pycma: the population doubles at each restart."""

import cma
import numpy as np

from bench.measure import Attempt
from bench.peers.objective import Objective, default_population
from bench.problems import Problem

FULL_COVARIANCE_LIMIT = 300


def ipop(problem: Problem) -> Attempt:
    """Run pycma by ask and tell, in vectorised calls of one shape so that none recompiles."""
    objective = Objective(problem)
    rows = default_population(objective.size)

    def search(rng, restart):
        blocks = 2 ** min(restart, 9)
        settings = {
            "bounds": [objective.low, objective.high],
            "popsize": rows * blocks,
            "tolfun": 1e-3 * problem.tolerance,
            "CMA_diagonal": objective.size > FULL_COVARIANCE_LIMIT,
            "seed": int(rng.integers(1, 2**31)),
            "verbose": -9,
        }
        width = (objective.high - objective.low) / 4
        strategy = cma.CMAEvolutionStrategy(objective.sample(rng), width, settings)
        while not strategy.stop():
            points = strategy.ask()
            values = [objective.values(block) for block in np.split(np.array(points), blocks)]
            strategy.tell(points, np.concatenate(values).tolist())

    return objective.restarting(search, rows=rows)
