"""`find_target` with several required values: a fit of their misses, and a verdict on each."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import random
from ..core.arrays import PyTree, eps, where
from ..core.checks import all_hold, enforce, float_dtype, is_traced, real, unmasked
from ..core.ledger import rounding
from ..core.misses import Misses
from ..core.result import Result
from ..core.status import Status, has_solution
from ..domains import values
from ..domains.product import ProductSpace
from ..host import functions
from ..host.black_box import BlackBox
from ..staging.cache import compiled, quietly
from ..tasks.inputs import as_budget, as_copies, as_starts, goal_rules

#: The name of the user's function in messages.
_NAME = "fun(x)"
#: The share of each tolerance that a fit aims to leave unused.
_MARGIN = 0.01
#: The pairs of probes that show what the rounding of x explains.
_PROBES = 3


@dataclasses.dataclass(frozen=True, eq=False)
class _Residuals:
    """The misses of `fun` in their units, which count for very little within the `band`.

    A plain sum of squares could break one tolerance to come nearer to a value that was met.
    """

    fun: Callable[..., Any]
    target: Any
    unit: Any
    band: Any
    on_host: bool
    stacked: bool

    def __call__(self, x: PyTree, *args: Any) -> Any:
        value, xp = self.fun(x, *args), np if self.on_host else jnp
        if self.on_host:
            value = unmasked(value)
            if value.ndim == self.stacked and np.isnan(value).all():  # a run that failed
                value = value[..., None] + self.target
            if (found := value.shape[self.stacked :]) not in ((self.target.size,), self.shape):
                raise ValueError(_mismatch(found, self.shape))
            value = value.reshape(len(value), -1) if self.stacked else value.ravel()
        else:
            parts = value if isinstance(value, list | tuple) else [value]
            value = jnp.concatenate([jnp.ravel(a).astype(self.unit.dtype) for a in parts])
        miss = (value - self.target.ravel()) / self.unit
        beyond = miss - xp.clip(miss, -self.band, self.band)
        return beyond + _MARGIN / 2 / self.target.size**0.5 * miss

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.target.shape)


def several_targets(fit: Callable[..., Result], **given: Any) -> Result:
    """`find_target` with these arguments, by `fit`, which is `least_squares`."""
    fun, target, tol = (given.pop(name) for name in ("fun", "target", "tol"))
    domain, args = given["domain"], given["args"]
    args, boxed = args if type(args) is tuple else (args,), isinstance(fun, BlackBox)
    starts = as_starts(given["x0"], domain)
    dtype, copies = float_dtype((domain, starts)), as_copies(given["restarts"], starts)
    target, tol = _checked(fun, target, tol, given["noisy"])
    if rules := [rule for rule in goal_rules(None, None, target, tol) if is_traced(rule.holds)]:
        given["f_scale"] = where(all_hold(rules), 1.0, -1.0)  # which the fit calls invalid
    call = quietly(functions.prepare, _NAME, fun, domain, args, target.shape)
    if call.shape not in (target.shape, (target.size,)):
        raise ValueError(_mismatch(call.shape, target.shape))

    def measure(xs: PyTree, wanted: Any) -> Any:
        return functions.values_at(domain, [fun], [call], xs, wanted, args)[0].astype(dtype)

    reserve = copies + (tol is None) * (1 + 2 * _PROBES)
    if (budget := as_budget(given["max_evals"])) is not None:
        if not is_traced(budget) and budget < reserve + 2:
            raise ValueError(f"With these targets, max_evals must be at least {reserve + 2}.")
        given["max_evals"] = budget - reserve
    xp: Any = np if boxed else jnp
    target = xp.asarray(target, dtype)
    size = xp.abs(jax.lax.stop_gradient(target) if xp is jnp else target).ravel()
    if tol is None:
        # A target of 0 has no size of its own.
        if boxed:
            seen = functions.value_at_center(fun, domain, args)
        else:
            seen = measure(functions.center(values.indexed(domain), dtype.type(0)), None)
        seen = xp.abs(xp.ravel(jax.lax.stop_gradient(seen) if xp is jnp else seen)).astype(dtype)
        if seen.size not in (1, size.size):
            raise ValueError(_mismatch(seen.shape, target.shape))
        size = xp.where(size > 0, size, xp.where((seen > 0) & (seen < np.inf), seen, 1))
        unit, band = size, 0 * size
    else:
        tol = xp.broadcast_to(xp.asarray(tol, dtype), target.shape).ravel()
        unit = xp.where(tol > 0, xp.minimum(tol, np.finfo(dtype).max), xp.where(size > 0, size, 1))
        margin = xp.clip(8 * np.finfo(dtype).eps * size / unit, _MARGIN, 0.5)
        band = xp.where(tol > 0, 1 - margin, 0)
        # This sum is reached wherever all are within their bands, and only within their tolerances.
        given["f_target"] = xp.where(xp.all(tol > 0), (_MARGIN / 2) ** 2, 0).astype(dtype)
    stacked = boxed and fun.vectorized
    residuals: Any = _Residuals(fun.fun if boxed else fun, target, unit, band, boxed, stacked)

    def judged(found: Result) -> Result:
        xs = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), as_starts(found.restart_x, domain))
        ends = measure(xs, np.ones(copies, bool))
        x, best = quietly(_winner, xs, ends, as_starts(found.x, domain))
        nfev, allowed = found.nfev + copies, tol
        if tol is None:
            allowed = rounding(where(target.ravel() == 0, jnp.minimum(size, 1), size))
            needed = jnp.any(jnp.abs(best - target.ravel()) > allowed)
            probes = _probes(values.indexed(domain), jax.lax.stop_gradient(x))
            nearby = measure(probes, jnp.full(2 * _PROBES, needed))
            allowed = jnp.fmax(allowed, quietly(_explained, best, nearby, size))
            nfev += 1 + 2 * _PROBES * (needed | (not boxed)).astype(nfev.dtype)
        return quietly(_verdict, found, best, ends, target, allowed, nfev)

    if not boxed:
        return judged(fit(residuals, **given))
    inner = BlackBox(residuals, fun.vectorized, fun.executor)
    inner.timeout = fun.timeout
    return _relayed(fun, inner, judged, functools.partial(fit, inner, **given))


def _checked(fun: Any, target: Any, tol: Any, noisy: Any) -> tuple[Any, Any]:
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}.")
    if noisy:
        raise ValueError("noisy=True takes one target. For several, use least_squares.")
    tol = None if tol is None else real("tol", tol)
    if not target.size or np.shape(tol) not in ((), target.shape):
        raise ValueError(
            f"target has shape {target.shape} and tol {np.shape(tol)}. Give at least one target, "
            "and one tol for all or one for each."
        )
    if isinstance(fun, BlackBox) and is_traced(target, tol):
        raise TypeError("With a black box, several targets and their tol must not be traced.")
    enforce(goal_rules(None, None, target, tol))
    return functions.copied((target, tol))  # type: ignore[no-any-return]


def _mismatch(found: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    return (
        f"fun returns shape {found}, but target has shape {wanted}. Give one required value for "
        "each. To solve for one target after another, use jax.vmap or js.batch."
    )


def _winner(xs: PyTree, ends: Array, best: PyTree) -> tuple[PyTree, Array]:
    """The restart whose x is the `best`, and its values."""
    pairs = zip(jax.tree.leaves(xs), jax.tree.leaves(best), strict=True)
    same = [(a == b.astype(a.dtype)).reshape(len(a), -1).all(axis=1) for a, b in pairs]
    index = jnp.argmax(jnp.stack(same).all(axis=0))
    return jax.tree.map(lambda leaf: leaf[index], xs), jnp.asarray(ends)[index]


@compiled
def _probes(domain: PyTree, x: PyTree) -> PyTree:
    """Pairs of points on either side of x, a few roundings away."""
    space = ProductSpace(domain, jax.tree.leaves(x)[0].dtype)
    point = space.encode(x)[None]
    luck = random.uniform(jnp.array([7, 8], jnp.uint32), (_PROBES, space.size), point.dtype)
    moves = jnp.sign(luck - 0.5) * rounding(jnp.abs(point)) / 4
    return space.decode(space.project(point + jnp.concatenate([moves, -moves])))


def _explained(best: Array, nearby: Array, size: Array) -> Array:
    """The change of each value over those roundings. A jump shows on one side, or is too large."""
    changes = jnp.abs(nearby - best[None]).reshape(2, _PROBES, -1).min(axis=0).max(axis=0)
    return jnp.minimum(changes, eps(best) ** 0.5 * size)


def _verdict(
    found: Result, best: Array, ends: Array, target: Array, allowed: Array, nfev: Array
) -> Result:
    miss = best - target.ravel()
    met = jnp.abs(miss) <= allowed
    verdict = where(met.all(), jnp.int32(Status.TARGET_REACHED), jnp.int32(Status.TARGET_NOT_FOUND))
    status = where(has_solution(found.status), verdict, found.status)
    ends = where(jnp.isnan(jnp.asarray(found.restart_fun))[:, None], jnp.nan, ends)
    return dataclasses.replace(
        _plain(found),
        fun=best.reshape(target.shape),
        success=status == int(Status.TARGET_REACHED),
        status=status,
        nfev=nfev,
        restart_fun=ends.reshape(-1, *target.shape),
        misses=(found.misses or Misses())._replace(
            target=where(met, 0, miss).reshape(target.shape)
        ),
    )


def _plain(found: Result) -> Result:
    """A fit's result without its error bars."""
    return Result(
        **{field.name: getattr(found, field.name) for field in dataclasses.fields(Result)}
    )


def _relayed(
    box: BlackBox, inner: BlackBox, judged: Callable[[Result], Result], solve: Callable[[], Result]
) -> Result:
    """`solve`, with its result and its `resume` passed on to the user's own black box."""

    def resume(executor: Any, retry: bool) -> Result:
        box.executor = executor or box.executor
        return _relayed(box, inner, judged, functools.partial(inner.resume, executor, retry=retry))

    try:
        found = solve()
    except BaseException as error:
        if (partial := inner.last_result) is not None:
            # The values at x would take another call of a function that has just failed.
            unknown: Any = np.full(inner.fun.target.shape, np.nan)  # type: ignore[union-attr]
            box.last_result = dataclasses.replace(_plain(partial), fun=unknown)
            box._resume = inner._resume and resume
            if getattr(error, "result", None) is partial:
                vars(error)["result"] = box.last_result
        raise
    result = judged(found)
    if not is_traced(result.status):
        box.last_result, box._resume = result, None
    return result
