"""A domain as parameters of an Optuna trial."""

from typing import Any

import jax
import numpy as np
from optuna.trial import BaseTrial, Trial

from ..core.arrays import PyTree
from ..domains.choice import Choice
from ..domains.declare import Box, Domain, Integer, Simplex
from ..domains.product import ProductSpace, parts_of

#: With a name after it, the system attribute that tells our sampler of a trial's simplex.
SIMPLEX = "jaxopt_simplex:simplex:"
#: Parameters that miss the total by less than this share of what is free are weights themselves.
_NEARLY = 0.01


def suggest(trial: BaseTrial, name: str, domain: PyTree) -> PyTree:
    """A point of `domain`, in NumPy arrays, from parameters of `trial`. It works with any sampler.

    A simplex has the parameters `name[0]`, `name[1]` and so on. If they sum to its total, as those
    of `Sampler` do, they are the weights. Otherwise they are spread flat over the simplex. Either
    way, the weights are kept as the trial's user attribute `name`.

    >>> import optuna
    >>> trial = optuna.trial.FixedTrial({"w[0]": 0.25, "w[1]": 0.75})
    >>> suggest(trial, "w", js.Simplex(2)).tolist()
    [0.25, 0.75]
    """
    if not isinstance(trial, BaseTrial) or not isinstance(name, str):
        raise TypeError("suggest takes an Optuna trial, a name and a domain, in that order.")
    parts_of(domain)

    def one(path: Any, part: Domain) -> Any:
        own = ".".join([name, *(jax.tree_util.keystr((key,), simple=True) for key in path)])
        if isinstance(part, Simplex):
            return _mixture(trial, own, part)
        return _option(trial, own, part) if isinstance(part, Choice) else _numbers(trial, own, part)

    return jax.tree.map_with_path(one, domain, is_leaf=lambda node: isinstance(node, Domain))


def _option(trial: BaseTrial, name: str, choice: Choice) -> Any:
    options = choice._objects().tolist()
    storable = all(a is None or isinstance(a, str | int | float) for a in options)
    # Optuna finds an option by equality, and to that 1, 1.0 and True are one.
    if storable and len(set(options)) == len(options):
        return trial.suggest_categorical(name, options)
    return options[trial.suggest_categorical(name, range(len(options)))]


def _numbers(trial: BaseTrial, name: str, part: Domain) -> Any:
    if not isinstance(part, Box | Integer) or not np.isfinite(part.upper - part.lower).all():
        raise ValueError(f"Optuna needs finite bounds, and {name!r} has none. Give it a js.Box.")
    lower, upper, log = (np.broadcast_to(a, part.shape) for a in (part.lower, part.upper, part.log))
    ask: Any = trial.suggest_int if isinstance(part, Integer) else trial.suggest_float
    kind = int if isinstance(part, Integer) else float
    numbers = [
        ask(f"{name}{list(at) or ''}", kind(lower[at]), kind(upper[at]), log=bool(log[at]))
        for at in np.ndindex(part.shape)
    ]
    return np.reshape(numbers, part.shape) if part.shape else numbers[0]


def _mixture(trial: BaseTrial, name: str, simplex: Simplex) -> np.ndarray:
    limits: dict[str, Any] = {
        field: None if (limit := getattr(simplex, field)) is None else np.asarray(limit).tolist()
        for field in ("n", "lower", "upper", "total", "max_nonzero", "min_if_used")
    }
    if isinstance(trial, Trial):
        trial.storage.set_trial_system_attr(trial._trial_id, SIMPLEX + name, limits)
    bounds = enumerate(np.transpose(_ranges(simplex)).tolist())
    given = [trial.suggest_float(f"{name}[{index}]", *pair) for index, pair in bounds]
    weights = weights_of(Simplex(**limits), np.array(given))
    trial.set_user_attr(name, weights.tolist())
    return weights


def _ranges(simplex: Simplex) -> tuple[np.ndarray, np.ndarray]:
    lower = np.broadcast_to(np.asarray(simplex.lower, float), simplex.shape)
    upper = lower + max(float(simplex.total) - lower.sum(), 0)
    return lower, upper if simplex.upper is None else np.minimum(upper, np.array(simplex.upper))


def weights_of(simplex: Simplex, given: np.ndarray) -> np.ndarray:
    """The point of a simplex that the values of its parameters stand for."""
    lower, upper = _ranges(simplex)
    free, shares = max(simplex.total - lower.sum(), 0), np.maximum(given - lower, 0)
    weights = np.maximum(given, lower)
    if abs(shares.sum() - free) > 1e-14 * np.abs(given).sum():
        if abs(shares.sum() - free) > _NEARLY * free:
            # Exponential numbers over their sum are flat on the simplex.
            shares = np.divide(shares, upper - lower, out=0 * shares, where=upper > lower)
            shares = -np.log1p(-np.minimum(shares, 1 - 1e-12))
        shares = shares if shares.any() else np.ones_like(shares)
        weights = lower + free * shares / shares.sum()
    used = weights != 0
    slight = simplex._gapped and np.any(used & (weights < simplex.min_if_used))
    if slight or np.any(weights > upper) or used.sum() > (simplex.max_nonzero or simplex.n):
        with jax.enable_x64(True):
            return np.array(_projected(simplex, weights))
    return weights


@jax.jit
def _projected(simplex: Simplex, weights: Any) -> Any:
    space = ProductSpace(simplex, weights.dtype)
    return space.decode(space.project(space.encode(weights)))
