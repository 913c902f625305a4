"""Which rule bounds each of JAX's primitives."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from . import arithmetic as ia
from . import arrays, elementary, logarithms
from . import elementwise as rules
from .graph import Flags, Node, number


class Unsupported(Exception):
    """An operation that has no interval rule. Its argument names it."""


def _unequal(a: Node, b: Node) -> Node:
    return rules.negation(rules.equal(a, b))


def _horner(x: Node, *coefficients: Node) -> Node:
    return functools.reduce(lambda rest, c: rules.add(rules.mul(rest, x), c), coefficients[::-1])


def _fused(a: Node, b: Node, c: Node) -> Node:
    return rules.add(rules.mul(a, b), c)


_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: functools.partial(rules.monotone, name) for name in elementary.MONOTONE},
    "abs": rules.absolute,
    "add": rules.add,
    "add_any": rules.add,
    "atan2": rules.atan2,
    "ceil": functools.partial(rules.steps, lax.ceil),
    "clamp": lambda least, x, most: rules.minimum(rules.maximum(x, least), most),
    "cos": rules.cos,
    "cosh": rules.cosh,
    "div": rules.div,
    "eq": rules.equal,
    "floor": functools.partial(rules.steps, lax.floor),
    "fma": _fused,
    "fmuladd": _fused,
    "ge": lambda a, b: rules.at_most(b, a),
    "gt": lambda a, b: rules.less(b, a),
    "is_finite": rules.is_finite,
    "le": rules.at_most,
    "lt": rules.less,
    "max": rules.maximum,
    "min": rules.minimum,
    "mul": logarithms.product,
    "ne": _unequal,
    "neg": rules.neg,
    "one_minus_square": lambda a: rules.sub(number(1, a), rules.integer_pow(a, 2)),
    "polynomial": _horner,
    "pow": rules.power,
    "rem": rules.remainder,
    "select_n": rules.select,
    "sign": functools.partial(rules.steps, lax.sign),
    "sin": rules.sin,
    "square": lambda a: rules.integer_pow(a, 2),
    "sub": rules.sub,
    "tan": rules.tan,
}
_LOGICAL: dict[str, Callable[..., Node]] = {
    "and": rules.all_of,
    "not": rules.negation,
    "or": rules.any_of,
    "xor": _unequal,
}
#: The operation behind each reduce_… and cum….
_FOLDS = {"max": rules.maximum, "min": rules.minimum, "prod": rules.mul}
_UNCHANGED = ("copy", "copy_p", "device_put", "name", "optimization_barrier", "stop_gradient")
#: Each entry of their operands goes to at most one place.
_MOVES = (
    *("concatenate", "reshape", "rev", "slice", "split", "squeeze", "stack", "transpose"),
    "unstack",
)

#: Whether an operation's operands are to be given its result's shape.
BROADCASTING = frozenset([*_ELEMENTWISE, *_LOGICAL])


def _normal_share(x: Node) -> Node:
    scaled = rules.mul(x, Node(ia.near(x.value, -math.sqrt(0.5))))
    return rules.mul(rules.monotone("erfc", scaled), number(0.5, x))


#: JAX's own functions whose formulas are too loose, or too intricate, to bound step by step.
FUNCTIONS: dict[str, Callable[..., Node]] = {
    "xlogy": logarithms.xlogy,
    "ndtr": _normal_share,
    "hypot": lambda a, b: rules.monotone("sqrt", rules.add(rules.mul(a, a), rules.mul(b, b))),
}


def apply(equation: Any, operands: list[Any], as_node: Callable[[Any], Node]) -> list[Node]:
    """The results of one equation. An operand that does not depend on x is a plain array."""
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if not (jnp.issubdtype(dtype, jnp.integer) or dtype in (bool, jnp.float32, jnp.float64)):
        raise Unsupported(f"{name} in {dtype}")
    if name in _UNCHANGED:
        return list(map(as_node, operands))
    if name in _MOVES:
        return _moved(equation, list(map(as_node, operands)))
    if name in ("gather", "dynamic_slice"):
        return [_taken(equation, as_node(operands[0]), operands[1:], as_node)]
    if name in ("scatter", "scatter-add", "dynamic_update_slice"):
        result = _updated(equation, operands, as_node)
    else:
        result = _computed(equation, *map(as_node, operands))
    return [rules.as_integer(result, dtype) if jnp.issubdtype(dtype, jnp.integer) else result]


def _computed(equation: Any, *nodes: Node) -> Node:
    name, params, first = equation.primitive.name, equation.params, nodes[0]
    source, result = equation.invars[0].aval.dtype, equation.outvars[0].aval
    logic = _LOGICAL if source == jnp.bool_ else {}
    copies = result.size // max(math.prod(first.shape), 1)
    if name == "div" and jnp.issubdtype(source, jnp.integer):
        return rules.quotient(*nodes)
    if rule := _ELEMENTWISE.get(name) or logic.get(name):
        return rule(*nodes)
    if name.startswith("reduce_") and first.value.lo.size:
        if fold := _FOLDS.get(name[7:]) or logic.get(name[7:]):
            return arrays.reduction(fold, first, params["axes"])
    elif name.startswith("cum") and name[3:] in _FOLDS:
        return arrays.running(_FOLDS[name[3:]], first, params["axis"], params["reverse"])
    bound = functools.partial(equation.primitive.bind, **params)
    match name:
        case "integer_pow":
            return rules.integer_pow(first, params["y"])
        case "round":
            return rules.steps(bound, first)
        case "convert_element_type":
            return _converted(first, source, result.dtype)
        case "broadcast_in_dim":
            return arrays.broadcast(first, result.shape, params["broadcast_dimensions"])
        case "tile":
            return arrays.linear(bound, first, copies=copies)
        case "pad":
            return arrays.linear(bound, *nodes, copies=result.size if nodes[1].varies else 1)
        case "reduce_sum":
            return arrays.total(first, params["axes"])
        case "cumsum":
            size = first.shape[params["axis"]]
            return arrays.linear(bound, first, terms=size, copies=size)
        case "dot_general" if source != jnp.bool_:
            return arrays.dot(first, nodes[1], params["dimension_numbers"])
    raise Unsupported(name)


def _converted(a: Node, source: Any, target: Any) -> Node:
    if target == jnp.bool_:
        return _unequal(a, number(0, a))
    if jnp.issubdtype(target, jnp.integer):
        exact = a.whole or not jnp.issubdtype(source, jnp.floating)
        return a if exact else rules.steps(rules.truncate, a)
    if source != jnp.float64 or target != jnp.float32 or a.whole:
        return a
    # Rounding is monotone, and like all rounding it is no part of the slopes.
    rounded = a.value.map(lambda end: end.astype(target))
    value = ia.hull(a.value, ia.outward(*rounded).map(lambda end: end.astype(source)))
    return a.but(value, a.flags | Flags(nan=ia.unbounded(value)))


def _moved(equation: Any, nodes: list[Node]) -> list[Node]:
    bound = functools.partial(equation.primitive.bind, **equation.params)
    if not equation.primitive.multiple_results:
        return [arrays.linear(bound, *nodes)]
    count = len(equation.outvars)
    return [arrays.linear(lambda a, i=i: bound(a)[i], *nodes) for i in range(count)]


def _taken(equation: Any, table: Node, indices: list[Any], as_node: Callable[[Any], Node]) -> Node:
    params, gathers = equation.params, equation.primitive.name == "gather"
    fills = gathers and params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def take(array: Any, *where: Any, fill: float = -1) -> Any:
        if not gathers:
            return equation.primitive.bind(array, *where, **params)
        how: Any = {"mode": "fill", "fill_value": fill} if fills else {"mode": "clip"}
        return lax.gather(
            array, where[0], params["dimension_numbers"], params["slice_sizes"], **how
        )

    result = equation.outvars[0].aval
    if any(isinstance(index, Node) for index in indices):
        dtypes = [atom.aval.dtype for atom in equation.invars[1:]]
        node = arrays.look_up(take, table, list(map(as_node, indices)), dtypes)
        floats = jnp.issubdtype(result.dtype, jnp.floating)
        return node if floats else rules.as_integer(node, result.dtype)
    copies = math.prod(indices[0].shape[:-1]) if gathers else 1
    node = arrays.linear(lambda array: take(array, *indices, fill=0), table, copies=copies)
    if not fills:
        return node
    # What JAX itself puts in the places that are out of bounds.
    filler = equation.primitive.bind(jnp.zeros(table.shape, result.dtype), *indices, **params)
    inside = take(jnp.ones(table.shape, jnp.int32), *indices, fill=0) > 0
    inside = jnp.broadcast_to(inside[..., None], node.value.lo.shape)
    return rules.by_mask(inside, node, as_node(filler))


def _updated(equation: Any, operands: list[Any], as_node: Callable[[Any], Node]) -> Node:
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_update_slice":
        array, update, *indices = operands
    else:
        array, *indices, update = operands
    if any(isinstance(index, Node) for index in indices):
        raise Unsupported(f"{name} at an index that depends on x")
    array, update = as_node(array), as_node(update)
    if name == "dynamic_update_slice":
        return arrays.linear(lambda a, b: lax.dynamic_update_slice(a, b, indices), array, update)

    def added(a: Any, b: Any) -> Any:
        return lax.scatter_add(a, indices[0], b, params["dimension_numbers"], mode=params["mode"])

    count = math.prod(indices[0].shape[:-1])
    if name == "scatter-add":
        return arrays.linear(added, array, update, terms=count + 1)
    placed = arrays.linear(lambda b: added(jnp.zeros(array.shape, b.dtype), b), update)
    writes = added(jnp.zeros(array.shape, jnp.int32), jnp.ones(update.shape, jnp.int32))
    writes = jnp.broadcast_to(writes[..., None], array.value.lo.shape)
    node = rules.by_mask(writes > 0, placed, array)
    # XLA does not say which of several writes to one place wins.
    clash = writes > 1
    flags = node.flags._replace(void=node.flags.void & ~clash) | Flags(nan=clash, broken=clash)
    return node.but(ia.unless(clash, node.value), flags)
