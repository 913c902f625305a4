"""A solve over integers and choices. Inside it x is all floats, and a choice is an index."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from ..core.arrays import PyTree
from ..core.checks import assign, enforce, float_dtype, is_traced
from ..core.result import Result
from ..defaults.local_descent import LocalDescent
from ..defaults.portfolio.search import Portfolio
from ..domains import values
from ..domains.choice import Choice
from ..domains.declare import Integer
from ..domains.product import parts_of
from ..host.black_box import BlackBox
from ..host.memo import Memo
from ..staging.cache import quietly
from ..tasks.branching import on_floats
from ..tasks.constraints import Constraint
from ..tasks.task import Options


def with_values(
    solve: Callable[..., Result],
    fun: Any,
    constraints: tuple[Constraint, ...],
    args: tuple[Any, ...],
    options: Options,
) -> Result:
    """`solve`, with integers and options in the x that the functions get and the result holds."""
    domain = options.domain
    if not values.has_discrete(domain):
        return solve(fun, constraints, args, options)
    given = [fun, *(constraint.fun for constraint in constraints)]
    _check(given, options)
    finite = all(isinstance(part, Integer | Choice) for part in parts_of(domain)[0])
    memo = Memo() if finite and not options.noisy else None
    wrapped = [_wrap(function, domain, memo) for function in given]
    constraints = tuple(map(copy.copy, constraints))
    for constraint, function in zip(constraints, wrapped[1:], strict=True):
        assign(constraint, fun=function)
    boxes = [(a, b) for a, b in zip(given, wrapped, strict=True) if isinstance(a, BlackBox)]
    shown = functools.partial(_shown, domain, isinstance(fun, BlackBox))
    inner = dataclasses.replace(options, domain=values.indexed(domain))
    return _relayed(boxes, shown, solve, wrapped[0], constraints, args, inner)


def _relayed(
    boxes: list[tuple[BlackBox, BlackBox]],
    shown: Callable[[Result], Result],
    solve: Callable[..., Result],
    *arguments: Any,
) -> Result:
    """`solve`, with what it leaves on each stand-in passed on to the user's own black box."""
    try:
        return shown(solve(*arguments))
    except BaseException as error:
        partial = getattr(error, "result", None)
        ours = not boxes or any(partial is stand_in.last_result for _, stand_in in boxes)
        if isinstance(partial, Result) and ours:
            vars(error)["result"] = shown(partial)
        raise
    finally:
        for box, stand_in in boxes:
            if stand_in.last_result is not None:
                box.last_result, box.executor = shown(stand_in.last_result), stand_in.executor
                resume = stand_in._resume
                box._resume = resume and functools.partial(_relayed, boxes, shown, resume)


def _check(functions: list[Any], options: Options) -> None:
    parts, dtype = parts_of(options.domain)[0], float_dtype((options.domain, options.starts))
    enforce(part._exact_in(dtype) for part in parts if isinstance(part, Integer))
    if not isinstance(options.method, LocalDescent | Portfolio | None):
        raise ValueError(
            f"{type(options.method).__name__} moves continuous variables only, and the domain has "
            "an Integer or a Choice. Leave method out, or use js.LocalDescent()."
        )
    boxes = [isinstance(function, BlackBox) for function in functions]
    if any(boxes) and is_traced([part for part in parts if isinstance(part, Choice)]):
        raise TypeError("A black box cannot take a Choice with traced options. Give a list.")
    if (choice := values.objects_in(options.domain)) is None:
        return
    if not boxes[0]:
        raise TypeError(
            f"Choice's options {choice.options!r:.60} are not all numbers, so a JAX function "
            "cannot take them. Wrap fun in js.black_box, or choose an index "
            "with js.Integer, for jax.lax.switch or a table."
        )


def _wrap(function: Any, domain: PyTree, memo: Memo | None) -> Any:
    if not isinstance(function, BlackBox):
        return on_floats("constraints", function, domain)
    converting = _OnHost(function.fun, list(map(_kind, parts_of(domain)[0])))
    box = BlackBox(converting, function.vectorized, function.executor)
    box._memo, box.timeout = memo, function.timeout
    return box


def _kind(part: Any) -> Any:
    """A part without its arrays, which may be traced."""
    if isinstance(part, Choice):
        return jax.tree.map(lambda options: tuple(options.tolist()), part)
    return Integer(0, 0) if isinstance(part, Integer) else None


class _OnHost:
    """A black box of the user's x, as one of floats. It pickles if `fun` and the options do."""

    def __init__(self, fun: Callable[..., Any], kinds: list[Any]) -> None:
        self.__wrapped__, self.kinds = fun, kinds

    def __call__(self, x: PyTree, *args: Any) -> Any:
        leaves = map(values.as_object, self.kinds, jax.tree.leaves(x))
        return self.__wrapped__(jax.tree.unflatten(jax.tree.structure(x), leaves), *args)

    # Under a transformation, equal boxes share a compiled program.
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _OnHost) or (self.__wrapped__ == other.__wrapped__) is not True:
            return False
        return jax.tree.flatten(self.kinds) == jax.tree.flatten(other.kinds)

    def __hash__(self) -> int:
        return len(self.kinds)


def _shown(domain: PyTree, on_host: bool, result: Result) -> Result:
    convert = presenter(domain, result.x, on_host, "result")
    return dataclasses.replace(result, x=convert(result.x), restart_x=convert(result.restart_x))


def presenter(domain: PyTree, x: PyTree, on_host: bool, noun: str) -> Callable[[PyTree], PyTree]:
    """What turns floats like `x`, of a result or a front, into the user's integers and options."""
    traced = is_traced(x)
    if traced and (choice := values.objects_in(domain)) is not None:
        raise TypeError(
            f"Choice's options {choice.options!r:.60} are not all numbers, so a {noun} inside jit "
            "or vmap cannot hold them. Solve outside, or choose an index with js.Integer."
        )
    convert = values.as_objects if on_host and not traced else values.as_arrays
    return functools.partial(quietly, convert, domain)
