"""The entry point of a proof."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arrays import PyTree, eps, select, where
from ..core.checks import Rule, all_hold, enforce, is_traced, on_host, scalar, whole
from ..core.method import Method
from ..core.result import Result
from ..core.status import Status, has_solution
from ..defaults.local_descent import LocalDescent
from ..domains import values
from ..domains.declare import Simplex
from ..domains.flat import limits_of
from ..domains.product import parts_of
from ..host.black_box import BlackBox
from ..host.clock import refuse_mapping
from ..intervals.arithmetic import down
from ..solve import entry
from ..solve.formulas import Statement, as_indices, call_jitted, held, state
from ..solve.keywords import advising
from ..staging.cache import quietly
from ..staging.compiler import at_top_level
from ..staging.jaxprs import equations, largest
from ..tasks.constraints import Constraint, as_constraints
from ..tasks.inputs import as_optional_number, as_starts
from . import watch
from .certificate import Boxes, Certificate
from .frontier import Batch
from .tree import BranchAndBound, Tree


@dataclasses.dataclass(frozen=True)
class _Effort:
    """The sizes of a proof, and how its time is shared out."""

    most_variables: int = 1000
    #: Boxes in a step and in the frontier, on a CPU and on an accelerator.
    batch: tuple[int, int] = (128, 8192)
    frontier: tuple[int, int] = (2**15, 2**20)
    #: The most numbers in one array of a step, and in the frontier.
    step_numbers: int = 2**22
    frontier_numbers: int = 2**26
    boxes: int = 10**7
    most_boxes: int = 2**30
    #: The share of `max_seconds` that the search for the point may take.
    search_share: float = 0.25
    #: Under constraints, the steps before the first descent. Each wait is four times the last.
    first_wait: int = 64
    descent_evals: int = 5000
    steps_in_a_call: int = 1024


_EFFORT = _Effort()


class _End(NamedTuple):
    """The parts of a solve's result that a proof may replace."""

    x: PyTree
    fun: Array
    status: Array
    violation: Array
    nfev: Array

    @classmethod
    def of(cls, result: Result) -> "_End":
        return cls(*(getattr(result, name) for name in cls._fields))


@advising
def certify(
    fun: Callable[..., Any],
    domain: PyTree,
    *,
    maximize: bool = False,
    gap: Any = None,
    relative_gap: Any = None,
    args: Any = (),
    key: Any = 0,
    x0: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    method: Method | None = None,
    max_evals: Any = None,
    max_boxes: Any = None,
    max_seconds: Any = None,
    frontier: int | None = None,
    keep_boxes: int = 0,
    progress: bool = False,
) -> Certificate:
    """Find the global optimum of `fun(x, *args)` and prove it, or prove that nothing is feasible.

    A search finds a point. Branch and bound on intervals then closes the gap, or finds a better
    one. The `Result` has a `bound` that no feasible point beats, even if the proof is cut short,
    and `proven`. It runs under `jit`, `vmap`, `grad` and `js.batch`.

    Args:
        fun: A JAX formula: arithmetic, elementary functions, `abs`, `max`, `where`, sums,
            indexing and loops of known length. Anything else is refused by name.
        domain: A bounded domain, or a pytree of them.
        maximize: Seek the greatest value. `bound` is then an upper bound.
        gap: The distance from `fun` to `bound` that counts as closed, in the units of `fun`.
        relative_gap: The same, as a share of |fun|. Either is enough. With neither, the gap is
            1e-6 (1e-4 in float32) of the smaller of max(|fun|, 1) and the function's variation,
            or what rounding allows.
        args, key, x0, constraints: As for `minimize`.
        method, max_evals: Those of the search for the point.
        max_boxes: The most boxes to bound: 10 million, unless `max_seconds` is given.
        max_seconds: Stop after about this long, compiling aside.
        frontier: The most boxes that may be open at once, which sets the memory.
        keep_boxes: How many of the closed boxes to return in `boxes`, for a picture.
        progress: Show a bar with the gap.

    >>> result = js.certify(lambda x: x * jnp.sin(x), js.Box(0, 20))
    >>> bool(result.proven), round(float(result.fun), 2), round(float(result.bound), 2)
    (True, -17.31, -17.31)
    """
    for name, flag in {"maximize": maximize, "progress": progress}.items():
        if callable(flag) or flag not in (True, False):
            raise TypeError(f"{name} must be True or False, not {flag!r:.60}.")
    args, constraints = args if type(args) is tuple else (args,), as_constraints(constraints)
    gap = as_optional_number("gap", gap)
    relative_gap = as_optional_number("relative_gap", relative_gap)
    seconds = as_optional_number("max_seconds", max_seconds)
    max_boxes = _as_count(max_boxes, _EFFORT.boxes if seconds is None else _EFFORT.most_boxes)
    rules = list(_rules(domain, gap, relative_gap, seconds))
    enforce(rules)
    statement = _statement(fun, domain, constraints, args, x0)
    proof = BranchAndBound(
        *held((statement, gap, relative_gap, max_boxes)),
        maximize=bool(maximize),
        **_sizes(statement, frontier),
        keep=whole("keep_boxes", keep_boxes, 0),
        progress=bool(progress),
    )
    if seconds is not None:
        refuse_mapping((proof, key, x0, seconds, max_evals))
    # An operation with no rule is refused now, and not after the search.
    call_jitted(_check, proof)

    def search(**how: Any) -> Result:
        solve = entry.maximize if maximize else entry.minimize
        return solve(fun, domain, args=args, key=key, constraints=constraints, **how)

    began, share = time.monotonic(), None if seconds is None else _EFFORT.search_share * seconds
    found = search(x0=x0, method=method, max_evals=max_evals, max_seconds=share)
    if seconds is not None and at_top_level():
        jax.block_until_ready(found)
        share = min(share, time.monotonic() - began)  # type: ignore[type-var]
    valid = all_hold(rules) if is_traced([rule.holds for rule in rules]) else np.True_
    first = held((as_indices(domain, found.x), found.fun, found.status))
    left = None if seconds is None else held(seconds - share)
    tree, descents = _grown(proof, call_jitted(_start, proof, *first, valid, left))
    better, x = call_jitted(_incumbent, proof, held(domain), tree, *first[1:])
    # The descent also gives x and fun their derivatives.
    polished = search(x0=x, method=LocalDescent()) if is_traced(better) or better else None
    ends = [None if own is None else _End.of(own) for own in (found, polished)]
    fields = call_jitted(_conclude, proof, tree, descents, better, x, *ends)
    return Certificate(**fields, nit=found.nit, details=found.details, hits=found.hits)


def _as_count(max_boxes: Any, default: int) -> Any:
    if is_traced(max_boxes):
        return jnp.minimum(scalar("max_boxes", max_boxes), _EFFORT.most_boxes).astype(jnp.int32)
    if max_boxes is None:
        return np.int32(default)
    most = _EFFORT.most_boxes
    return np.int32(most if max_boxes == math.inf else min(whole("max_boxes", max_boxes, 2), most))


def _rules(domain: PyTree, gap: Any, relative_gap: Any, seconds: Any) -> Iterator[Rule]:
    for part in parts_of(domain)[0]:
        if not isinstance(part, Simplex):
            xp, lower, upper = on_host(*limits_of(part))
            yield Rule(
                xp.isfinite(lower).all() & xp.isfinite(upper).all(),
                f"certify needs a bounded domain, and this {type(part).__name__} is unbounded. "
                "Give a js.Box with finite lower and upper.",
            )
    for name, given in {"gap": gap, "relative_gap": relative_gap}.items():
        if given is not None:
            xp, given = on_host(given)
            yield Rule(xp.isfinite(given) & (given >= 0), f"{name} must be finite, and 0 or more.")
    if seconds is not None:
        yield Rule(on_host(seconds)[1] > 0, "max_seconds must be positive; pass None for no limit.")


def _statement(
    fun: Any, domain: PyTree, constraints: tuple[Constraint, ...], args: tuple[Any, ...], x0: Any
) -> Statement:
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}.")
    named = {"fun": fun} | {f"constraints[{i}].fun": c.fun for i, c in enumerate(constraints)}
    for name, function in named.items():
        if isinstance(function, BlackBox):
            raise TypeError(
                f"certify cannot bound {name}: it is a black box, and a proof needs the formula. "
                "Write it with jax.numpy, or use js.minimize."
            )
    given, starts = ("fun", fun, domain, constraints, args), as_starts(x0, domain)
    statement = state(*given, starts=starts)
    names = {step.primitive.name for jaxpr in _jaxprs(statement) for step in equations(jaxpr)}
    # A loop's length may be a Python int in args.
    return state(*given, starts=starts, fix_ints=True) if "while" in names else statement


def _jaxprs(statement: Statement) -> list[Any]:
    formulas = (statement.fun, *(constraint.fun for constraint in statement.constraints))
    return [formula.call.program.jaxpr for formula in formulas]


def _sizes(statement: Statement, frontier: Any) -> dict[str, Any]:
    """The boxes in a step and in the frontier."""
    size, wide = statement.flat.size, jax.default_backend() != "cpu"
    if size > _EFFORT.most_variables:
        raise ValueError(
            f"certify takes at most {_EFFORT.most_variables:,} variables, not {size:,}. "
            "Use js.minimize."
        )
    most = _EFFORT.frontier_numbers // (2 * size + 2)
    capacity = min(_EFFORT.frontier[wide], most) if frontier is None else frontier
    if (capacity := whole("frontier", capacity, 2)) > 8 * most:
        raise ValueError(f"frontier must be at most {8 * most:,} boxes with {size} variables.")
    rows = 2 + sum(math.prod(own.fun.call.shape) for own in statement.constraints)
    each = rows * max(size + rows, *map(largest, _jaxprs(statement)))
    batch = min(_EFFORT.batch[wide], _EFFORT.step_numbers // each, capacity // 64)
    return {"batch": max(2, batch // 2 * 2), "capacity": capacity}


def _check(proof: BranchAndBound) -> None:
    model = proof.model()
    boxes = model.region.limits.map(lambda end: jnp.tile(end, (1, proof.batch)))
    model.over(boxes, with_slopes=False)


def _value(proof: BranchAndBound, fun: Array, status: Array) -> Array:
    """A solve's value as the proof minimises it, or inf if its point is not feasible."""
    return where(has_solution(status) & jnp.isfinite(fun), -fun if proof.maximize else fun, jnp.inf)


def _start(
    proof: BranchAndBound, x: PyTree, fun: Array, status: Array, valid: Array, seconds: Any
) -> Tree:
    valid &= status != int(Status.INVALID_INPUT)
    return proof.start(proof.statement.flat.ravel(x), _value(proof, fun, status), valid, seconds)


def _grown(proof: BranchAndBound, tree: Tree) -> tuple[Tree, Any]:
    """The tree at the end, and the evaluations of any descents on the way.

    The points that branch and bound tries seldom meet an equality, so under constraints it stops
    now and then for a descent from its most promising box.
    """
    if not proof.statement.constraints:
        return _advanced(proof, tree, proof.max_boxes)[0], np.int32(0)

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tree, until, nfev, _ = state
        tree, wanted, going, until = _advanced(proof, tree, until)
        if is_traced(wanted) or wanted:
            tree, nfev = call_jitted(_descend, proof, tree, nfev, wanted)
        return tree, until, nfev, going

    state = tree, np.int32(_EFFORT.first_wait * proof.batch), np.int32(0), np.True_
    if is_traced(proof, tree):
        state = quietly(lax.while_loop, lambda state: state[3], turn, state)
    while not is_traced(state) and state[3]:
        state = turn(state)
    return state[0], state[2]


def _advanced(proof: BranchAndBound, tree: Tree, until: Any) -> tuple[Tree, Array, Array, Array]:
    """`_advance`; outside `jit` in short calls, between which Ctrl-C is heard."""
    if is_traced(proof, tree):
        return call_jitted(_advance, proof, tree, until)
    while True:
        pause = min(int(until), int(tree.boxes) + _EFFORT.steps_in_a_call * proof.batch)
        tree, wanted, going, later = call_jitted(_advance, proof, tree, np.int32(pause))
        if pause == until or not going:
            return tree, wanted, going, later


def _advance(proof: BranchAndBound, tree: Tree, until: Array) -> tuple[Tree, Array, Array, Array]:
    """The tree, whether a descent could help, whether to go on, and how far."""
    tree = proof.advance(tree, until)
    wanted = ~proof.is_proven(tree) & ~proof.is_late(tree)
    return tree, wanted, proof.is_open(tree), 4 * jnp.minimum(until, _EFFORT.most_boxes // 4)


def _descend(proof: BranchAndBound, tree: Tree, nfev: Array, wanted: Array) -> tuple[Tree, Array]:
    model, flat = proof.model(), proof.statement.flat
    domain = proof.statement.domain
    found = entry.minimize(
        model.objective,
        domain,
        x0=values.as_arrays(domain, flat.unravel(tree.lead)),
        constraints=model.constraints(),
        method=LocalDescent(),
        max_evals=where(wanted, _EFFORT.descent_evals, 1),
    )
    value = where(wanted & has_solution(found.status), found.fun.astype(tree.best.dtype), jnp.inf)
    tree = tree.offer(flat.ravel(found.x), value, proof.tolerance(tree) / 4)
    return tree, nfev + found.nfev


def _incumbent(
    proof: BranchAndBound, domain: PyTree, tree: Tree, fun: Array, status: Array
) -> tuple[Array, PyTree]:
    """Whether the proof has bettered the search's point, and its own as the user's x."""
    better = tree.best < _value(proof, fun, status).astype(tree.best.dtype)
    return better, values.as_arrays(domain, proof.statement.flat.unravel(tree.x))


def _conclude(
    proof: BranchAndBound,
    tree: Tree,
    descents: Array,
    better: Array,
    x: PyTree,
    found: _End,
    polished: _End | None,
) -> dict[str, Any]:
    """The fields of the result that are not the search's own."""
    sign, dtype, end = -1 if proof.maximize else 1, tree.x.dtype, found
    if polished is not None:
        violation = proof.model().violation(tree.x).astype(dtype)
        own = found._replace(x=x, fun=sign * tree.best.astype(dtype), violation=violation)
        value = _value(proof, polished.fun, polished.status).astype(tree.best.dtype)
        # The same point may be given a value that differs by rounding.
        slack = jnp.maximum(proof.tolerance(tree) / 64, 4 * eps(tree.x) * jnp.abs(tree.best))
        own = select(value <= tree.best + slack, polished, own)
        end = select(better, own, found)._replace(nfev=found.nfev + polished.nfev)
    feasible, proven = tree.best < jnp.inf, proof.is_proven(tree)
    value = where(feasible, sign * lax.stop_gradient(end.fun), jnp.inf)
    bound = jnp.minimum(_rounded_down(tree.bound(), dtype), value)
    status = where(tree.frontier.size > 0, jnp.int32(Status.MAX_EVALS), int(Status.STALLED))
    status = where(proof.is_late(tree) & (tree.frontier.size > 0), int(Status.MAX_SECONDS), status)
    status = where(feasible, where(proven, int(Status.CONVERGED), status), found.status)
    status = where(tree.valid, status, int(Status.INVALID_INPUT))
    if proof.progress:
        watch.show(proof.maximize, tree.boxes, value, bound, status)
    restart_x, restart_fun = jax.tree.map(
        lambda a: a[None], (end.x, where(feasible, end.fun, jnp.nan))
    )
    return {
        "x": end.x,
        "fun": end.fun,
        "success": status == int(Status.CONVERGED),
        "status": status,
        "nfev": end.nfev + descents + tree.boxes,
        "violation": end.violation,
        "restart_x": restart_x,
        "restart_fun": restart_fun,
        "bound": sign * bound,
        "proven": proven,
        "gap": where(proven & ~feasible, 0, value - bound),
        "nboxes": tree.boxes,
        "boxes": _kept(proof, tree),
    }


def _rounded_down(bound: Array, dtype: Any) -> Array:
    rounded = bound.astype(dtype)
    if dtype == bound.dtype:
        return bound
    return where(rounded.astype(bound.dtype) > bound, down(rounded), rounded)


def _kept(proof: BranchAndBound, tree: Tree) -> Boxes | None:
    if tree.kept is None:
        return None
    real = jnp.arange(proof.keep, dtype=jnp.int32) < tree.kept.size
    kept = Batch.of(where(real[:, None], tree.kept.rows, jnp.nan))
    lower, upper = (proof.statement.flat.unravel(end.T) for end in kept.boxes)
    return Boxes(lower, upper, -kept.bound if proof.maximize else kept.bound, tree.kept.size)
