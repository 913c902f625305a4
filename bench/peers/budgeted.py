"""Three searches without gradients, each given a number of calls. They return the least value."""

import numpy as np


class _Counted:
    """A function on the unit cube that keeps its least value within the budget."""

    def __init__(self, fun, lower, upper, budget):
        self.fun, self.lower, self.width = fun, np.asarray(lower), np.subtract(upper, lower)
        self.left, self.least = budget, np.inf

    def __call__(self, u):
        value = self.fun(self.lower + self.width * np.asarray(u))
        self.least = min(self.least, value) if self.left > 0 else self.least
        self.left -= 1
        return value


def biteopt(fun, lower, upper, budget: int, seed: int) -> float:
    """Run Vaneev's BiteOpt, and again if it stalls."""
    from fcmaes import bitecpp
    from scipy.optimize import Bounds

    counted, rng = _Counted(fun, lower, upper, budget), np.random.default_rng(seed)
    cube = Bounds(np.zeros(len(lower)), np.ones(len(lower)))
    while counted.left > 0:
        bitecpp.minimize(counted, cube, max_evaluations=counted.left, stall_criterion=1, rg=rng)
    return counted.least


def pycma(fun, lower, upper, budget: int, seed: int) -> float:
    """Run pycma with restarts, its population doubling each time."""
    import cma

    counted, rng = _Counted(fun, lower, upper, budget), np.random.default_rng(seed)
    population = 4 + int(3 * np.log(len(lower)))
    while counted.left > 0:
        settings = {"popsize": population, "seed": int(rng.integers(1, 2**31)), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(
            rng.random(len(lower)), 0.25, settings | {"bounds": [0, 1]}
        )
        while counted.left > 0 and not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, list(map(counted, points)))
        population *= 2
    return counted.least


def lshade(fun, lower, upper, budget: int, seed: int) -> float:
    """Run L-SHADE with the settings of Tanabe and Fukunaga's paper."""
    counted, rng, n = _Counted(fun, lower, upper, budget), np.random.default_rng(seed), len(lower)
    x, archive = rng.random((18 * n, n)), np.empty((0, n))
    values, memory, slot = np.array(list(map(counted, x))), np.full((6, 2), 0.5), 0
    while counted.left > 0:
        size = round(4 + (18 * n - 4) * counted.left / budget)
        order = np.argsort(values)[:size]
        x, values, archive = x[order], values[order], rng.permutation(archive)[: int(2.6 * size)]
        means, steps = memory[rng.integers(6, size=size)], np.zeros(size)
        rates = rng.normal(means[:, 1], 0.1).clip(0, 1)
        while (bad := steps <= 0).any():
            steps[bad] = np.minimum(means[bad, 0] + 0.1 * rng.standard_cauchy(bad.sum()), 1)
        good, pool = x[rng.integers(max(2, round(0.11 * size)), size=size)], np.vstack([x, archive])
        plus = x[(np.arange(size) + rng.integers(1, size, size)) % size]
        mutants = x + steps[:, None] * (good - x + plus - pool[rng.integers(len(pool), size=size)])
        mutants = np.where(mutants < 0, x / 2, np.where(mutants > 1, (1 + x) / 2, mutants))
        crossed = rng.random((size, n)) < rates[:, None]
        crossed[np.arange(size), rng.integers(n, size=size)] = True
        trials = np.where(crossed, mutants, x)
        gains = values - (tried := np.array(list(map(counted, trials))))
        if (won := gains > 0).any():
            controls, weights = np.stack([steps, rates], 1)[won], gains[won]
            memory[slot % 6] = weights @ controls**2 / np.maximum(weights @ controls, 1e-300)
            archive, slot = np.vstack([archive, x[won]]), slot + 1
        x[gains >= 0], values[gains >= 0] = trials[gains >= 0], tried[gains >= 0]
    return counted.least


PEERS = {"BiteOpt": biteopt, "pycma": pycma, "L-SHADE": lshade}
