"""A fit's problem, kept so that it can be solved again with one parameter held."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree, where
from ..core.checks import assign, float_dtype, settings, static
from ..core.fit import Fit
from ..defaults.local_descent import LocalDescent
from ..domains import values
from ..domains.choice import Choice
from ..domains.declare import Box, Integer, Simplex
from ..domains.product import ProductSpace, parts_of
from ..host.black_box import BlackBox
from ..methods.local import levenberg_marquardt
from ..methods.local.refit import Refit
from ..staging.cache import quietly
from ..staging.compiler import at_top_level
from ..staging.tracing import TracedCall, arguments_for, trace, with_rules
from ..tasks.constraints import Constraint, without_function
from .discrete import _wrap


@dataclasses.dataclass(frozen=True)
class Packing:
    """x as a vector in the order of `ravel_pytree`, and as the tuple that a refit searches.

    The tuple holds all that is no weight as one vector, and then each simplex. That vector ends
    with a spare fixed variable, since a `Box` needs one finite bound.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    mixtures: tuple[bool, ...]

    @classmethod
    def of(cls, domain: PyTree) -> "Packing":
        parts, structure = parts_of(domain)
        mixtures = tuple(isinstance(part, Simplex) for part in parts)
        return cls(structure, tuple(part.shape for part in parts), mixtures)

    @functools.cached_property
    def places(self) -> list[np.ndarray]:
        """Where each part lies in the vector."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @functools.cached_property
    def groups(self) -> list[np.ndarray]:
        """Where each member of the tuple does."""
        pairs = list(zip(self.places, self.mixtures, strict=True))
        boxed = np.concatenate([np.zeros(0, int), *(own for own, mixed in pairs if not mixed)])
        return [boxed, *(own for own, mixed in pairs if mixed)]

    def pack(self, vector: Array, spare: float = 1) -> tuple[Array, ...]:
        boxed, *weights = (vector[group] for group in self.groups)
        return jnp.append(boxed, jnp.full(1, spare, vector.dtype)), *weights

    def unpack(self, xp: Any, packed: tuple[Any, ...]) -> Any:
        joined = xp.concatenate([packed[0][..., :-1], *packed[1:]], axis=-1)
        return joined if len(packed) == 1 else joined[..., np.argsort(np.concatenate(self.groups))]

    def tree(self, vector: Any) -> PyTree:
        """x, or a stack of them."""
        lead, pairs = vector.shape[:-1], zip(self.places, self.shapes, strict=True)
        pieces = (vector[..., own[0] : own[-1] + 1].reshape(lead + shape) for own, shape in pairs)
        return self.structure.unflatten(piece[()] for piece in pieces)


class _Unpacking:
    """A black box's function, as one of the packed tuple. It can be pickled if that can."""

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], packing: Packing) -> None:
        self.fun, self.args, self.packing = fun, args, packing

    def __call__(self, packed: tuple[Any, ...]) -> Any:
        return self.fun(self.packing.tree(self.packing.unpack(np, packed)), *self.args)


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """The functions of a fit, with their data, and its domain."""

    calls: list[Any]  # the residuals, then each constraint: a `TracedCall`, or a packed black box
    constraints: tuple[Constraint, ...]  # for their limits only
    domain: PyTree  # with indices for options
    f_scale: Any
    solve: Callable[..., Fit] = static()  # `least_squares`
    loss: str = static()
    gradients: bool = static()
    dense: bool = static()  # Levenberg–Marquardt steps can solve it

    @property
    def on_host(self) -> bool:
        return any(isinstance(call, BlackBox) for call in self.calls)

    def refit(self, domain: PyTree, start: PyTree, width: Array) -> Fit:
        """A local fit in a `Region.holding` domain."""
        fun, *rest = (self._packed(call) for call in self.calls)
        constraints = [copy.copy(limits) for limits in self.constraints]
        for constraint, function in zip(constraints, rest, strict=True):
            assign(constraint, fun=function)
        return self.solve(
            fun,
            domain,
            loss=self.loss,
            f_scale=self.f_scale,
            x0=start,
            constraints=constraints,
            method=Refit(width) if self.dense else LocalDescent(),
            gradients=self.gradients,
        )

    def _packed(self, call: Any) -> Any:
        if isinstance(call, BlackBox):
            return call
        packing = Packing.of(self.domain)
        return lambda packed: call.one(packing.tree(packing.unpack(jnp, packed))).reshape(
            call.shape
        )


def remembered(
    solve: Callable[..., Fit],
    residuals: Any,
    constraints: tuple[Constraint, ...],
    args: tuple[Any, ...],
    domain: PyTree,
    loss: str,
    f_scale: Any,
    gradients: bool,
    fit: Fit,
) -> Callable[[], Model]:
    """What gives the model as it was at the fit, though the user's loop has moved on to new data.

    So JAX functions are traced now, unless they are jitted or the fit is itself being traced.
    """
    functions = [residuals, *(constraint.fun for constraint in constraints)]
    names = ["residuals", *(f"constraints[{i}].fun" for i in range(len(constraints)))]
    (parts, structure), dtype = parts_of(domain), float_dtype(fit.x)
    x = structure.unflatten(jax.ShapeDtypeStruct(part.shape, dtype) for part in parts)
    discrete, direct, statistics = values.has_discrete(domain), at_top_level(), fit._statistics

    def call_of(name: str, function: Any) -> Any:
        function = _wrap(function, domain, None) if discrete else function
        if not isinstance(function, BlackBox):
            call = quietly(trace, name, function, x, kept)
            return dataclasses.replace(call, constants=_copied(call.constants))
        fun = _Unpacking(function.fun, arguments_for(name, function.fun, kept), Packing.of(domain))
        return BlackBox(fun, function.vectorized, function.executor)

    kept = _copied(args) if direct and not isinstance(residuals, BlackBox) else args
    early = [
        call_of(name, own) if direct and not isinstance(own, jax.stages.Wrapped) else None
        for name, own in zip(names, functions, strict=True)
    ]

    def model() -> Model:
        calls = [a or call_of(name, b) for a, name, b in zip(early, names, functions, strict=True)]
        if gradients:
            calls = [with_rules(a, x) if isinstance(a, TracedCall) else a for a in calls]
        assert statistics is not None
        count = calls[0].shape[0] if isinstance(calls[0], TracedCall) else int(statistics.points)
        dense = not constraints and levenberg_marquardt.affordable(len(statistics.point) + 1, count)
        limits = tuple(map(without_function, constraints))
        return Model(calls, limits, values.indexed(domain), f_scale, solve, loss, gradients, dense)

    return model


def _copied(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """The domain about a solution, where integers, options and unused components are held."""

    lower: Array  # the least that each parameter can be, whatever the others
    upper: Array
    held: Array
    totals: list[Array]
    logged: tuple[bool, ...] = static()
    packing: Packing = static()

    @classmethod
    def about(cls, domain: PyTree, point: Array) -> "Region":
        parts, packing = parts_of(domain)[0], Packing.of(domain)
        limits = [
            _limits(part, point[own]) for part, own in zip(parts, packing.places, strict=True)
        ]
        totals = [
            jnp.asarray(part.total, point.dtype) for part in parts if isinstance(part, Simplex)
        ]
        logged = [np.broadcast_to(isinstance(a, Box) and a.log, a.shape).ravel() for a in parts]
        lower, upper, held = map(jnp.concatenate, zip(*limits, strict=True))
        return cls(lower, upper, held, totals, tuple(np.concatenate(logged).tolist()), packing)

    def holding(self, which: Array, guess: Array) -> tuple[PyTree, PyTree]:
        """The packed domain with the entries `which` fixed as in `guess`, and a start near that."""
        guess = jnp.clip(guess, self.lower, self.upper)
        (low, *floors), (high, *caps) = (
            self.packing.pack(where(which, guess, limit)) for limit in (self.lower, self.upper)
        )
        logged = np.append(np.array(self.logged)[self.packing.groups[0]], False)
        simplices = [
            Simplex(len(floor), lower=floor, upper=cap, total=total)
            for floor, cap, total in zip(floors, caps, self.totals, strict=True)
        ]
        boxed, *weights = self.packing.pack(guess)
        if simplices:
            space = ProductSpace(simplices, guess.dtype)
            weights = space.decode(space.project(space.encode(weights)))
        return (Box(low, high, log=logged), *simplices), (boxed, *weights)


def _limits(part: Any, x: Array) -> tuple[Array, Array, Array]:
    """The range of each entry of one part, and whether it is held."""

    def flat(limit: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(limit, x.dtype), part.shape).ravel()

    held = jnp.full(x.shape, isinstance(part, Integer | Choice))
    if isinstance(part, Integer | Choice):
        return x, x, held
    cap = getattr(part, "upper", None)
    lower, upper = flat(getattr(part, "lower", -np.inf)), flat(np.inf if cap is None else cap)
    if not isinstance(part, Simplex):
        return lower, upper, held
    if part._gapped or part.max_nonzero not in (None, part.n):
        held = x == 0
        lower = where(held, 0, jnp.maximum(lower, flat(part.min_if_used)))
        upper = where(held, 0, upper)
    total = jnp.asarray(part.total, x.dtype)
    upper = jnp.clip(total - (lower.sum() - lower), lower, upper)
    return jnp.clip(total - (upper.sum() - upper), lower, upper), upper, held
