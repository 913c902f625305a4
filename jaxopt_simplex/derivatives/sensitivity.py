"""How one solution moves with the numbers of its task, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import loops
from ..core.arrays import PyTree, by_precision, eps, inner, matmul, where
from ..domains.declare import Simplex
from ..domains.product import parts_of
from ..staging.jaxprs import equations
from ..tasks.task import Task
from .active_set import ActiveSet, find_active
from .kinks import Kinks, switching
from .null_space import Curvature, Face, Totals

#: The most entries of a Jacobian that is formed to get round a function with no forward mode.
_JACOBIAN_NUMBERS = 2**22

#: The kinks at a solution hold it if one's multiplier is this share of a typical slope, in float64
#: and float32. Those of |u|² and of Huber's loss have none.
_HOLDS = (1e-7, 1e-3)

#: The leaves of a task that a derivative is taken with respect to, or their tangents.
Numbers = list[Array]


class _Limits(NamedTuple):
    """Where a task's numbers put the bounds and totals (scaled) and the constraints' limits."""

    lower: Array
    upper: Array
    totals: Array
    least: Array
    most: Array


class Sensitivity:
    """The derivatives of a task's solution `x`. `task_with` rebuilds the task from `numbers`.

    Everything but the choice of the active set and of scales is itself differentiable, so higher
    derivatives are right too.
    """

    def __init__(
        self, task_with: Callable[[Numbers], Task], numbers: Numbers, x: PyTree, solved: Array
    ) -> None:
        self.task_with, self.numbers, self.solved = task_with, numbers, solved
        self.task = lax.stop_gradient(task_with(numbers))
        self.space = self.task.space()
        self.parts, self.structure = parts_of(self.task.options.domain)
        index = self.space.flatten(self._spread(range(len(self.parts))))
        summed = jnp.array([isinstance(part, Simplex) for part in self.parts])
        self.totals = Totals(index.astype(jnp.int32), summed)
        self.point = where(solved, self.space.encode(x), self.space.center)
        self.kinks = None
        if self.task.options.target is None:
            switches = functools.partial(self._switches, self.task)
            self.kinks = Kinks.at(self.space, switches, lax.stop_gradient(self.point))

    def follow(self, tangents: Numbers) -> tuple[PyTree, Array]:
        """The tangents of the solution and of its value; zero unless it is `solved`."""
        space, options, point, solved = self.space, self.task.options, self.point, self.solved
        anchor = lax.stop_gradient(point)
        found = self._active_set(anchor)
        point += found.point - anchor
        if options.target is not None:
            miss = jnp.abs(
                self._measure(anchor, lax.stop_gradient(self.numbers))[0] - options.target
            )
            allowed = by_precision(point, 1e-8, 1e-4) * (jnp.abs(options.target) + found.sizes[0])
            solved &= miss <= allowed + (0 if options.tol is None else options.tol)
        # Masking on the way in as well keeps a failed solve's NaN out of reverse mode.
        # A number that the shards of a `shard_map` share cannot be masked by one of them.
        axes = loops.varying_axes(solved)
        tangents = [where(solved, t, 0) if axes <= loops.varying_axes(t) else t for t in tangents]
        rule = self._optimum if options.target is None else self._level
        move, rise = rule(point, found, tangents)
        return jax.jvp(space.decode, (point,), (where(solved, move, 0),))[1], where(solved, rise, 0)

    def _optimum(self, point: Array, found: ActiveSet, tangents: Numbers) -> tuple[Array, Array]:
        """Keep the Karush–Kuhn–Tucker conditions on the active set."""
        totals, free, sizes = self.totals, ~found.held, found.sizes
        jacobian = self._linearise(point, self.numbers)[1] / sizes[:, None]
        jacobian = where(jnp.isfinite(jacobian), jacobian, 0)
        rows = where(found.active[:, None], jacobian[1:], 0)
        # Dependent constraints leave a choice of multipliers; stay near those of the right signs.
        force = jacobian[0] + matmul(found.multipliers, rows)
        trust = where(free, found.trust, 0)
        face = Face.build(totals, jnp.sqrt(trust), rows)
        multipliers = found.multipliers + face.multipliers(force)
        force = jacobian[0] + matmul(multipliers, rows)
        pressure = totals.centred(force, trust)
        weights = jnp.concatenate([jnp.ones(1, point.dtype), multipliers]) / sizes

        def lagrangian(point: Array, numbers: Numbers) -> Array:
            return inner(weights, self._measure(point, numbers))

        # Equal bounds move the solution by the one that it presses on.
        capped = where(self.space.lower == self.space.upper, pressure < 0, found.capped)
        shift, sums, values = self._limit_moves(found._replace(capped=capped), tangents)

        # The envelope theorem.
        rise = inner(pressure, shift) + inner(totals.level(force, trust), sums)
        rise -= inner(multipliers, values)
        rise += self._rise(functools.partial(lagrangian, point), tangents)

        # Rematerialised, so that a gradient of the value alone never computes the Hessian.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def motion(shift: Array, sums: Array, values: Array, tangents: Numbers) -> Array:
            slope = jax.grad(lagrangian)
            pull = jax.vjp(lambda point: slope(point, self.numbers), point)[1]
            terms = jnp.abs(jacobian[0]) + matmul(jnp.abs(multipliers), jnp.abs(rows))
            noise = eps(point) ** 0.75 * jnp.max(terms, where=free, initial=0)
            curvature = Curvature.build(lambda move: pull(move)[0], free, noise)
            face = Face.build(totals, curvature.scale, rows)
            move = face.restore(shift, sums, values - self._drift(point, found, tangents)[1:])
            force = self._push(slope, (point, self.numbers), (move, tangents))
            return move + curvature.relax(face, force)

        try:
            move = motion(shift, sums, values, tangents)
        except (TypeError, ValueError, NotImplementedError):
            # The functions have one derivative only, which is enough for the value.
            move = jnp.nan * (shift + rise)
        return move, self.task.options.sign * sizes[0] * rise

    def _rise(self, fun: Callable[[Numbers], Array], tangents: Numbers) -> Array:
        """The tangent of a scalar function of the numbers."""
        if loops.varying_axes(self.space.center):
            # Inside `shard_map`, a gradient for shared numbers is summed over the shards.
            return self._push(lambda numbers: fun(numbers)[None], (self.numbers,), (tangents,))[0]
        pairs = zip(jax.grad(fun)(self.numbers), tangents, strict=True)
        terms = (jnp.sum(slope * tangent).real.astype(self.task.dtype) for slope, tangent in pairs)
        return sum(terms, jnp.zeros((), self.task.dtype))

    def _level(self, point: Array, found: ActiveSet, tangents: Numbers) -> tuple[Array, Array]:
        """Take the shortest move, in the user's units, that keeps the target and the active set."""
        sizes, unit = found.sizes, self.space.unit
        jacobian = self._linearise(point, self.numbers)[1] / sizes[:, None]
        kept = jnp.concatenate([jnp.array([True]), found.active])
        rows = where(kept[:, None] & jnp.isfinite(jacobian), jacobian, 0)
        face = Face.build(self.totals, where(found.held, 0, unit.min() / unit), rows)

        def target(numbers: Numbers) -> Array:
            return jnp.asarray(self.task_with(numbers).options.target, point.dtype)

        rise = jax.jvp(target, (self.numbers,), (tangents,))[1]
        shift, sums, values = self._limit_moves(found, tangents)
        values = jnp.concatenate([rise[None] / sizes[0], values])
        return face.restore(shift, sums, values - self._drift(point, found, tangents)), rise

    def _active_set(self, point: Array) -> ActiveSet:
        # The results are frozen, not the numbers: a second derivative may vary other leaves.
        numbers = self.numbers
        limits = lax.stop_gradient(self._limits(numbers))
        allowed = jnp.array([getattr(part, "max_nonzero", None) or jnp.inf for part in self.parts])
        crowded = self.totals.add((point != 0).astype(point.dtype)) >= allowed.astype(point.dtype)
        found = find_active(
            self.space,
            self.totals,
            jax.jit(lambda point: lax.stop_gradient(self._linearise(point, numbers))),
            point,
            (limits.least, limits.most),
            crowded[self.totals.part],
            optimum=self.task.options.target is None,
        )
        if self.kinks is None:
            return found
        stated = jnp.arange(len(found.active)) < len(found.active) - len(self.kinks.chosen)
        holds = stated | jnp.any(
            ~stated & (jnp.abs(found.multipliers) > by_precision(point, *_HOLDS))
        )
        return found._replace(
            active=found.active & holds, multipliers=where(holds, found.multipliers, 0)
        )

    def _switches(self, task: Task, point: Array) -> Array:
        return switching(task.measure, self.space.decode(point))

    def _at_kinks(self, task: Task, point: Array) -> Array:
        """The switching variables that are zero at the solution; 0 in place of the others."""
        return point[:0] if self.kinks is None else self.kinks.of(self._switches(task, point))

    def _measure(self, point: Array, numbers: Numbers) -> Array:
        """What is minimised, then the constraints, and then the kinks as further constraints."""
        task = self.task_with(numbers)
        fun, constraints = task.measure(self.space.decode(point))
        objective = self.task.options.sign * fun[None]
        return jnp.concatenate([objective, constraints, self._at_kinks(task, point)])

    def _linearise(self, point: Array, numbers: Numbers) -> tuple[Array, Array]:
        """The values and their Jacobian, function by function: one's NaN stays out of the rest."""
        task = self.task_with(numbers)
        rows = [
            jax.jacrev(lambda point, index=index: task.one(index, self.space.decode(point)))(point)
            for index in range(len(task.calls))
        ]
        rows[0] *= self.task.options.sign
        if self.kinks is not None:
            rows.append(jax.jacrev(functools.partial(self._at_kinks, task))(point))
        return self._measure(point, numbers), jnp.concatenate(rows)

    def _drift(self, point: Array, found: ActiveSet, tangents: Numbers) -> Array:
        """How the objective and the active constraints change at a fixed point."""
        drift = self._push(functools.partial(self._measure, point), (self.numbers,), (tangents,))
        return where(jnp.concatenate([jnp.array([True]), found.active]), drift / found.sizes, 0)

    def _limit_moves(self, found: ActiveSet, tangents: Numbers) -> tuple[Array, Array, Array]:
        """The tangents of the held coordinates, of the totals and of the active limits."""
        moves = jax.jvp(self._limits, (self.numbers,), (tangents,))[1]
        shift = where(found.capped, moves.upper, moves.lower)
        values = where(found.above, moves.most, moves.least) / found.sizes[1:]
        shift = where(found.held & ~found.barred, shift, 0)
        return shift, moves.totals, where(found.active, values, 0)

    def _limits(self, numbers: Numbers) -> _Limits:
        task = self.task_with(numbers)
        parts = parts_of(task.options.domain)[0]
        lower = [getattr(part, "lower", -jnp.inf) for part in parts]
        upper = [jnp.inf if getattr(part, "upper", None) is None else part.upper for part in parts]  # type: ignore[union-attr]
        shares = [part.total / part.n if isinstance(part, Simplex) else 0 for part in parts]
        none = jnp.zeros(0, task.dtype)
        least, most = (none, none) if task.bounds is None else task.bounds[:2]
        if self.kinks is not None:
            slack = where(
                self.kinks.touched, 0, jnp.full(self.kinks.chosen.shape, jnp.inf, task.dtype)
            )
            least, most = jnp.concatenate([least, -slack]), jnp.concatenate([most, slack])
        return _Limits(
            self.space.encode(self._spread(lower)),
            self.space.encode(self._spread(upper)),
            self.totals.add(self.space.flatten(self._spread(shares)) / self.space.unit),
            least,
            most,
        )

    def _spread(self, values: Any) -> PyTree:
        """A value for each part of the domain, in the structure of x."""
        leaves = (
            jnp.broadcast_to(jnp.asarray(value, self.task.dtype), part.shape)
            for value, part in zip(values, self.parts, strict=True)
        )
        return self.structure.unflatten(leaves)

    @functools.cached_property
    def _reverse_only(self) -> bool:
        program = jax.make_jaxpr(self._measure)(self.space.center, self.numbers)
        return any("custom_vjp" in step.primitive.name for step in equations(program.jaxpr))

    def _push(self, fun: Callable[..., Array], primals: Any, tangents: Any) -> Array:
        """The tangent of a vector function, also of one that has reverse mode only."""
        if not self._reverse_only:
            return jax.jvp(fun, primals, tangents)[1]
        value, pull = jax.vjp(fun, *primals)
        leaves = jax.tree.leaves(tangents)
        if len(value) * sum(leaf.size for leaf in leaves) > _JACOBIAN_NUMBERS:
            return jax.linear_transpose(pull, value)(tangents)[0]
        # Formed, because a backward rule that runs a loop, as an ODE's does, has no transpose.
        blocks = jax.tree.leaves(jax.vmap(pull)(jnp.eye(len(value), dtype=value.dtype)))
        return sum(
            (
                matmul(block.reshape(len(value), -1), leaf.ravel()).astype(value.dtype)
                for block, leaf in zip(blocks, leaves, strict=True)
            ),
            jnp.zeros_like(value),
        )
