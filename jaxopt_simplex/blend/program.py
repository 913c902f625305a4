"""Blends as numbers, posed to our own solver."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import by_precision, inner, matmul
from ..core.checks import is_traced, settings, static
from ..core.result import Result
from ..core.status import has_solution
from ..domains.declare import Box, Simplex
from ..solve.entry import minimize
from ..tasks.constraints import Constraint
from .formula import COST, Figures, Formula, Stock
from .rules import Bound, bind_formulas


class Solved(NamedTuple):
    """Some products, solved together by either solver."""

    results: list[Result]
    figures: list[Figures]
    stock_values: Any
    stock_conflict: Any


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Everything but the prices. It holds no names, so blends of one shape share a compilation."""

    domain: Simplex | Box
    total: Any  # 1 if it is free
    linear: Any  # (properties, components), the specified properties first
    rules: dict[int, Bound]  # for the rows that do not blend linearly
    least: Any
    most: Any
    spans: Any
    penalty: Any
    gradients: bool = static()
    goal: tuple[int, int] | None = static()  # the row to optimise, and its sign
    budget: int | None = static()  # the row of the cost, which `priced` fills

    @classmethod
    def of(
        cls, formula: Formula, rules: dict[str, Bound], penalty: Any, gradients: bool
    ) -> "Program":
        table, names, ranges = formula.table, formula.properties, formula.ranges.values()
        blank = np.zeros(len(table.names))
        linear = np.array([table.properties.get(name, blank) for name in names])
        rules = bind_formulas(formula, rules)
        budget = names.index(COST) if COST in formula.derived else None
        return cls(
            domain_of(formula),
            formula.total or 1.0,
            linear.reshape(len(names), len(blank)),
            {
                names.index(name): rule
                for name, rule in rules.items()
                if names.index(name) != budget
            },
            stack([least for least, _ in ranges]),
            stack([most for _, most in ranges]),
            formula.spans(),
            penalty,
            gradients,
            formula.goal and (names.index(formula.goal.name), formula.goal.sign),
            budget,
        )

    def priced(self, cost: Any) -> "Program":
        """The program with these prices in its limit on the cost."""
        if self.budget is None:
            return self
        linear = jnp.asarray(self.linear, float).at[self.budget].set(cost * self.total)
        return dataclasses.replace(self, linear=linear)

    @property
    def sign(self) -> int:
        """What the objective is multiplied by, to be minimised."""
        return self.goal[1] if self.goal else 1

    @property
    def hard(self) -> bool:
        return self.penalty is None and len(self.least) > 0

    @property
    def chooses(self) -> bool:
        """Whether there is a choice of which components to use."""
        own = self.domain
        return isinstance(own, Simplex) and (own._gapped or (own.max_nonzero or own.n) < own.n)

    def amounts(self, x: Array) -> Array:
        """A point of the domain without the weight that takes up a free total."""
        return x[..., : self.linear.shape[1]]

    def point(self, amounts: Any) -> np.ndarray:
        """The inverse of `amounts`, for concrete ones."""
        x = np.asarray(amounts)
        if isinstance(self.domain, Box) or self.domain.n == len(x):
            return x
        return np.append(x, self.domain.total - x.sum()).astype(x.dtype)

    def properties(self, amounts: Array, count: int) -> Array:
        """The first `count` properties of a recipe."""
        shares = amounts / self.total
        values = matmul(self.linear[:count], shares)
        for index, rule in self.rules.items():
            if index < count:
                values = values.at[index].set(rule(shares))
        return values

    def specified(self, amounts: Array) -> Array:
        return self.properties(amounts, len(self.least))

    def magnitudes(self) -> Array:
        """The size of each specified property: its largest among the pure components."""
        sizes = jnp.abs(jax.vmap(self.specified)(self.total * jnp.eye(self.linear.shape[1])))
        sizes = jnp.max(sizes, axis=0, where=jnp.isfinite(sizes), initial=0)
        return jax.lax.stop_gradient(jnp.where(sizes > 0, sizes, 1))

    def objective(self, amounts: Array, cost: Array, magnitudes: Array | None) -> Array:
        if self.goal is not None:
            return self.sign * self.specified(amounts)[self.goal[0]]
        spent = inner(cost, amounts)
        if magnitudes is None:
            return spent
        values = self.specified(amounts)
        for sign, limit in ((-1, self.least), (1, self.most)):
            bounded = jnp.isfinite(limit)
            limit = jnp.where(bounded, limit, 0)
            miss = jnp.where(bounded, jnp.maximum(sign * (values - limit), 0), 0)
            percent = 100 * miss / jnp.where(limit == 0, magnitudes, jnp.abs(limit))
            spent += self.total * self.penalty * inner(percent, percent)
        return spent

    def without_traces(self, amounts: Array) -> Array:
        """The recipe without the specks that a search leaves, unless a specification needs them."""
        tiny = by_precision(amounts, 2e-6, 1e-5) * amounts.sum()
        speck = (amounts < tiny) & (
            self.amounts(self.domain.lower + jnp.zeros(self.domain.shape)) <= 0
        )
        upper = jnp.inf if self.domain.upper is None else self.domain.upper
        room = jnp.minimum(self.amounts(upper + jnp.zeros(self.domain.shape)) - amounts, amounts)
        spilt = jnp.sum(amounts, where=speck)
        taker = (jnp.arange(len(amounts)) == jnp.argmax(room)) & (room > spilt) & ~speck
        clean = jnp.where(speck, 0, amounts) + jnp.where(taker, spilt, 0)
        before, after = self.specified(amounts), self.specified(clean)
        slack = by_precision(amounts, 1e-9, 1e-5) * jnp.abs(before)
        low, high = jnp.minimum(self.least, before), jnp.maximum(self.most, before)
        harmless = taker.any() & jnp.all((after >= low - slack) & (after <= high + slack))
        return amounts + jax.lax.stop_gradient(jnp.where(harmless, clean - amounts, 0))

    def moved(self, ranges: Array, bounds: Array | None) -> "Program":
        """The program with its ranges and its components' limits raised."""
        domain = self.domain
        if bounds is not None:
            upper = None if domain.upper is None else domain.upper + bounds
            domain = dataclasses.replace(domain, lower=domain.lower + bounds, upper=upper)
        least, most = self.least + ranges, self.most + ranges
        return dataclasses.replace(self, domain=domain, least=least, most=most)


def stack(values: list[Any]) -> Any:
    """Numbers, or vectors of one length among numbers, along a new last axis."""
    if is_traced(values):
        return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(a, float) for a in values)), axis=-1)
    return np.stack(np.broadcast_arrays(*values), axis=-1) if values else np.zeros(0)


def domain_of(formula: Formula) -> Simplex | Box:
    """The amounts that the limits allow."""
    table, total, most = formula.table, formula.total, formula.max_nonzero
    lower, upper, least = table.lower, table.upper, table.limit("min_if_used")
    if total is None:
        if not least.any() and most is None:
            return Box(lower, upper)
        for i in np.flatnonzero(np.isinf(upper)):
            raise ValueError(
                f"components: row {table.names[i]!r} needs an upper limit. With a free total, the "
                "search can only choose among components that all have one."
            )
        # One more weight, always in use, takes up what the components leave.
        total, most = 2 * upper.sum(), None if most is None else most + 1
        lower, upper = np.append(lower, total / 4), np.append(upper, total)
        least = np.append(least, 0)
    capped = any(own.role in ("max", "stock") for own in table.limits.values())
    try:
        return Simplex(
            len(lower),
            lower=lower,
            upper=upper if capped else None,
            total=total,
            max_nonzero=most,
            min_if_used=least if least.any() else 0,
        )
    except ValueError as error:
        raise ValueError(str(error).replace("Simplex", "Blend")) from None


def _spent(xs: list[Array], programs: list[Program], costs: Any, magnitudes: Any, _: Any) -> Array:
    parts = zip(programs, xs, costs, magnitudes, strict=True)
    return sum(own.objective(own.amounts(x), *rest) for own, x, *rest in parts)  # type: ignore[return-value]


def _limited(xs: list[Array], programs: list[Program], _: Any, __: Any, uses: Any) -> Array:
    """The properties that have hard specifications, and then what is drawn from stock."""
    amounts = [own.amounts(x) for own, x in zip(programs, xs, strict=True)]
    values = [own.specified(x) for own, x in zip(programs, amounts, strict=True) if own.hard]
    return jnp.concatenate([*values, matmul(uses, jnp.concatenate(amounts))])


def _constraints(programs: list[Program], stock: Any) -> Any:
    hard = [own for own in programs if own.hard]
    least = jnp.concatenate([*(own.least for own in hard), jnp.full(len(stock), -jnp.inf)])
    most = jnp.concatenate([*(own.most for own in hard), stock])
    return Constraint(_limited, least, most) if len(most) else ()


def problem_of(programs: list[Program], stock: Stock, costs: Any) -> tuple[Any, dict[str, Any]]:
    """The function to minimise over the programs' domains, with its `args` and `constraints`."""
    programs = [own.priced(cost) for own, cost in zip(programs, costs, strict=True)]
    magnitudes = [None if own.penalty is None else own.magnitudes() for own in programs]
    args = programs, costs, magnitudes, stock.uses
    return _spent, {"args": args, "constraints": _constraints(programs, stock.amounts)}


def solve(programs: list[Program], stock: Stock, options: dict[str, Any], costs: Any) -> Solved:
    """The best recipes at these prices, and their figures."""
    programs = [own.priced(cost) for own, cost in zip(programs, costs, strict=True)]
    magnitudes = [None if own.penalty is None else own.magnitudes() for own in programs]
    gradients, sign = all(own.gradients for own in programs), programs[0].sign

    def cheapest(shifts: Any) -> tuple[Array, Result]:
        moved = [own.moved(*shift) for own, shift in zip(programs, shifts[0], strict=True)]
        # Only a penalty reads the ranges; the less that varies, the smaller the derivative.
        posed = [
            own if own.hard else dataclasses.replace(new, domain=own.domain)
            for own, new in zip(programs, moved, strict=True)
        ]
        result = minimize(
            _spent,
            [own.domain for own in moved],
            args=(posed, costs, magnitudes, stock.uses),
            constraints=_constraints(moved, shifts[1] + stock.amounts),
            gradients=gradients,
            **options,
        )
        return sign * result.fun, result

    still = [
        (jnp.zeros_like(own.least), None if own.chooses else jnp.zeros(own.domain.shape))
        for own in programs
    ]
    zeros = still, jnp.zeros(len(stock.amounts))
    slopes, result = (
        jax.grad(cheapest, has_aux=True)(zeros) if gradients else (zeros, cheapest(zeros)[1])
    )
    known = has_solution(result.status) & gradients
    slopes, stock_values = jax.tree.map(lambda slope: jnp.where(known, slope, jnp.nan), slopes)
    results, figures = [], []
    for i, (own, cost) in enumerate(zip(programs, costs, strict=True)):
        x, restart_x = own.amounts(result.x[i]), own.amounts(result.restart_x[i])
        x = own.without_traces(x) if gradients else x
        fun = (
            own.objective(x, cost, magnitudes[i]) if gradients or len(programs) > 1 else result.fun
        )
        if len(programs) == 1:
            # The solver's own value has the sounder derivative.
            fun = result.fun + jax.lax.stop_gradient(jnp.nan_to_num(fun - result.fun))
        changed = {"x": x, "restart_x": restart_x, "restart_fun": sign * result.restart_fun}
        # A report has one structure, whichever solver made it.
        changed |= dict.fromkeys(("hits", "stages", "misses"))  # type: ignore[arg-type]
        results.append(dataclasses.replace(result, fun=sign * fun, **changed))
        figures.append(_figures(own, results[-1], cost, *slopes[i], alone=len(programs) == 1))
    return Solved(results, figures, stock_values, jnp.zeros(len(stock.amounts), bool))


def _figures(
    program: Program, result: Result, cost: Array, marginal: Array, reduced: Any, *, alone: bool
) -> Figures:
    least, most = program.least, program.most
    properties = program.properties(result.x, len(program.linear))
    values = properties[: len(least)]
    outside = jnp.maximum(least - values, values - most)
    size = jnp.maximum(
        jnp.abs(values), matmul(jnp.abs(program.linear[: len(least)]), result.x / program.total)
    )
    # Where the solver has accepted the recipe, what is left is within its tolerance.
    met = (has_solution(result.status) & program.hard) | (
        outside <= by_precision(values, 1e-12, 1e-6) * size
    )
    near = outside >= -by_precision(values, 1e-7, 1e-5) * size
    unknown = jnp.full_like(result.x, jnp.nan)
    reduced = unknown if reduced is None or program.goal or program.budget is not None else reduced
    upper = jnp.inf if program.domain.upper is None else program.amounts(program.domain.upper)
    return Figures(
        cost=inner(cost, result.x),
        properties=properties,
        least=least,
        most=most,
        marginal_costs=marginal,
        binding=met & (near | (jnp.abs(marginal) > 0)),
        missed=jnp.where(met, 0, outside),
        conflict=jnp.zeros(len(least), bool),
        poorest=program.spans[0],
        richest=program.spans[1],
        prices=cost,
        reduced_costs=reduced,
        entry_prices=jnp.where((result.x == 0) & (upper > 0) & alone, cost - reduced, jnp.nan),
        lowest_prices=unknown,
        highest_prices=unknown,
        proven=result.success & False,
        bound=jnp.full_like(result.fun, -program.sign * jnp.inf),
        searched=result.success | True,
        irreducible=result.success | True,
    )
