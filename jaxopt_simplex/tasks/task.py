"""A solve as one pytree of numbers, and the problem that it poses."""

import dataclasses
import math
from typing import Any, NamedTuple, NoReturn, Protocol

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..core.arrays import PyTree, where
from ..core.checks import settings, static
from ..core.ledger import Ledger
from ..core.method import Method
from ..core.problem import Measured, Need, Problem, Traits
from ..core.space import Space
from ..domains.product import ProductSpace, parts_of
from ..staging.device import Device
from ..staging.tracing import TracedCall, traits_of
from .constraints import Bounds
from .losses import softened
from .outside import Outside, Shapes, flat_points, in_coordinates, read_table


class Call(Protocol):
    """One of the user's functions: a `TracedCall`, or one that has an `exchange`."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its value."""


class Given(NamedTuple):
    """Whether the user gave each of these options."""

    starts: Any
    budget: Any
    f_target: Any


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The checked arguments of an entry point, other than the functions and their args."""

    domain: PyTree
    starts: PyTree
    key: Any
    method: Method | None
    budget: Any
    f_target: Any
    target: Any
    tol: Any
    f_scale: Any
    seconds: Any
    loss: str | None = static()  # for least squares, whose first function returns residuals
    spent: int = static()  # evaluations made before the program runs
    sign: int = static()
    gradients: bool = static()
    copies: int = static()
    lanes: int | None = static()  # on each device; None leaves it to the default
    most_lanes: int = static()  # that it may then take; 0 for its own narrow width
    mesh: Mesh | None = static()
    device: Device = static()
    progress: bool = static()
    history: bool = static()
    noisy: bool = static()
    plan: Any = static(None)  # of the surrogate search, if the budget is small enough for it
    #: For a solver that serves with or without each option, which then always holds a number.
    flags: Given | None = None
    observations: Any = None  # for a solver that serves any length of data
    switch: Any = None  # which Ctrl-C sets: see `host.interrupt`

    @property
    def given(self) -> Given:
        return self.flags or Given(*(getattr(self, name) is not None for name in Given._fields))


def shapes_of(domain: PyTree) -> Shapes:
    parts, structure = parts_of(domain)
    return Shapes(structure, tuple(part.shape for part in parts))


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Everything that a solve depends on, as leaves; so it can have a derivative rule."""

    calls: list[Call]  # the objective, then each constraint
    bounds: Bounds | None
    options: Options
    seed: Array
    valid: Array
    dtype: Any = static()
    outside: Outside | None = static(None)  # unless the program holds all the functions

    @property
    def differentiable(self) -> bool:
        if self.outside is not None:
            return self.outside.differentiable
        return self.options.gradients and not self.options.noisy

    @property
    def on_host(self) -> bool:
        """Whether one of the functions is a black box."""
        return self.outside is not None and any(self.outside.boxed)

    @property
    def stepped(self) -> bool:
        """Whether a Python loop runs the program, from one batch to the next."""
        return self.options.flags is not None

    @property
    def shapes(self) -> Shapes:
        return shapes_of(self.options.domain)

    def space(self) -> ProductSpace:
        return ProductSpace(self.options.domain, self.dtype, self.options.starts)

    def one(self, index: int, x: PyTree) -> Array:
        """The objective or a constraint at the user's x, as a vector."""
        if index == 0 and self.options.loss is not None:
            return jnp.sum(self.residuals(x)[0] ** 2, keepdims=True)
        return self.calls[index].one(x)  # type: ignore[attr-defined]

    def measure(self, x: PyTree) -> tuple[Array, Array]:
        """The objective and the vector of constraints at the user's x."""
        return self.one(0, x)[0], self._constraints(x)

    def residuals(self, x: PyTree) -> tuple[Array, Array]:
        """As `measure`, with the residuals of a fit in place of their sum of squares."""
        return self._softened(self.calls[0].one(x)), self._constraints(x)  # type: ignore[attr-defined]

    def ask_outside(
        self,
        need: Need,
        space: Space,
        points: Array,
        wanted: Array,
        ledger: Ledger | None = None,
        weights: Array | None = None,
        *,
        restart: tuple[Array, Array] | None = None,
    ) -> Measured:
        """Evaluate a batch. The `ledger` before it, and the `restart`'s index and the whole
        budget, are for the host's progress bar and history."""
        assert self.outside is not None
        report = jnp.full(5, jnp.nan, float)
        if ledger is not None and restart is not None:
            best = ledger.best
            value = where(best.violation == 0, best.value, jnp.inf)
            state = restart[0], ledger.nfev, restart[1], best.fun, value
            report = jnp.stack([jnp.asarray(number, float) for number in state])
        flat = flat_points(space.decode(points), len(points))
        exchange = next(c.exchange for c in self.calls if not isinstance(c, TracedCall))  # type: ignore[attr-defined]
        table, *flags = exchange(self, need, flat, wanted, report, weights)
        measured = read_table(self.outside, need, table, tuple(flags), self._softened)
        if measured.jacobians is None:
            return measured
        slopes = in_coordinates(space, self.shapes, points, measured.jacobians)
        return measured._replace(jacobians=slopes)

    def _constraints(self, x: PyTree) -> Array:
        values = (self.one(index, x) for index in range(1, len(self.calls)))
        return jnp.concatenate([jnp.zeros(0, self.dtype), *values])

    def _softened(self, residuals: Array) -> Array:
        assert self.options.loss is not None
        return softened(residuals, self.options.loss, jnp.asarray(self.options.f_scale, self.dtype))

    def problem(self) -> Problem:
        space, options, fitting = self.space(), self.options, self.options.loss is not None

        def measure_many(points: Array, wanted: Array) -> Measured:
            xs, called, failed = space.decode(points), wanted, jnp.array(False)
            fun, *rest = (call.many(xs) for call in self.calls)  # type: ignore[attr-defined]
            constraints = jnp.concatenate([fun[:, :0], *rest], axis=1)
            if not fitting:
                return Measured(fun[:, 0], constraints, called, failed)
            residuals = self._softened(fun)
            return Measured(jnp.sum(residuals**2, axis=1), constraints, called, failed, residuals)

        def at_point(function: Any, wanted: bool) -> Any:
            if not wanted or self.outside is not None:
                return _elsewhere if wanted else None
            return lambda point: function(space.decode(point))

        traits, count = Traits(), math.prod(self.calls[0].shape) if fitting else 0
        if self.outside is not None:
            traits = self.outside.traits
        elif self.differentiable:
            traits = traits_of(self.calls, space.decode(space.center))  # type: ignore[arg-type]
        return Problem(
            space,
            at_point(self.measure, self.differentiable),
            measure_many,
            options.sign,
            None if options.target is None else jnp.asarray(options.target, self.dtype),
            persist=options.given.f_target,
            budgeted=options.given.budget,
            lenient=options.tol is None,
            on_host=self.on_host,
            lanes=options.lanes,
            residuals=at_point(self.residuals, self.differentiable and fitting),
            traits=traits._replace(squares=count),
            outside=None if self.outside is None else self.ask_outside,
            observations=count if options.observations is None else options.observations,
        )


def _elsewhere(point: Array) -> NoReturn:
    raise NotImplementedError("The functions are outside the program: use `Problem`'s methods.")
