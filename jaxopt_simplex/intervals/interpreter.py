"""Running a jaxpr on intervals.

What does not depend on x is computed by JAX as usual, and is then exact data.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal, Var

from . import arithmetic as ia
from . import arrays, logarithms, primitives
from . import elementwise as rules
from .arithmetic import Interval
from .graph import Flags, Node, constant, slopes
from .primitives import Unsupported

#: Operations that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_JAX = os.path.dirname(jax.__file__) + os.sep


class Enclosure(NamedTuple):
    """What is known of m values over b boxes, in arrays of shape (m, b)."""

    value: Interval  # holds every finite value
    void: Array  # NaN all over the box
    broken: Array  # may jump, or be undefined in part
    slope: Interval | None  # of shape (m, n, b), and valid where not broken


def enclose(
    fun: Callable[..., Array],
    variables: Sequence[jax.ShapeDtypeStruct],
    boxes: Interval,
    *,
    whole: Sequence[bool] | None = None,
    with_slopes: bool = True,
) -> Enclosure:
    """Bound `fun(*variables)` over boxes of shape (n, b), which hold the variables end to end.

    A variable marked as `whole` is a float that takes whole values only. Raises `Unsupported`.
    """
    closed = jax.make_jaxpr(lambda *x: fun(*x))(*variables)
    count, inputs, start = boxes.lo.shape[1], [], 0
    for variable, is_whole in zip(variables, whole or [False] * len(variables), strict=True):
        rows, start = slice(start, start + variable.size), start + variable.size
        value = Interval(*(end[rows].reshape(*variable.shape, count) for end in boxes))
        inputs.append(Node(value, whole=is_whole, variable=True))
    interpreter = _Interpreter(boxes.lo)
    result = interpreter.node(interpreter.call(closed, inputs)[0])
    shape = result.value.lo.shape

    def flat(array: Array) -> Array:
        return array.reshape(array.size // count, count)

    def slope(weights: Array) -> Interval:
        seed = jnp.broadcast_to(weights.reshape(*result.shape, 1), shape)
        found = slopes([(result, Interval(seed, seed))], inputs)
        return Interval(
            *(jnp.concatenate(list(map(flat, own))) for own in zip(*found, strict=True))
        )

    value, flags = result.value.map(flat), result.flags.filled(shape).map(flat)
    units = jnp.eye(len(value.lo), dtype=boxes.lo.dtype)
    return Enclosure(
        value, flags.void, flags.broken, jax.vmap(slope)(units) if with_slopes else None
    )


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the results depend on."""
    wanted, kept = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}, []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(equation.outvars):
            wanted.update(atom for atom in equation.invars if isinstance(atom, Var))
            kept.append(equation)
    return kept[::-1]


def _as_usual(equation: Any, operands: list[Any], debug_info: Any) -> list[Any]:
    inputs = [Var(atom.aval) for atom in equation.invars]
    steps, debug_info = [equation.replace(invars=inputs)], debug_info.with_unknown_names()
    alone = Jaxpr([], inputs, equation.outvars, steps, equation.effects, debug_info)
    return jax.core.eval_jaxpr(alone, [], *operands)


def _name_in_jax(called: Any) -> str:
    """The name of a called function, if it is JAX's own and not a user's of the same name."""
    info = getattr(called, "jaxpr", called).debug_info
    return info.func_name.lstrip("_") if (info.func_filename or "").startswith(_JAX) else ""


class _Interpreter:
    """Values are nodes if they depend on x, and otherwise plain arrays."""

    def __init__(self, like: Array) -> None:
        self.like = like
        # A repeated operation gives the same node, so that rules can see x·x and x·log x.
        self.seen: dict[Any, tuple[Any, list[Any]]] = {}

    def node(self, value: Any) -> Node:
        return value if isinstance(value, Node) else constant(value, self.like)

    def call(self, called: Any, operands: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(called, "jaxpr", called)
        values = dict(zip(jaxpr.constvars, getattr(called, "consts", ()), strict=True))
        values.update(zip(jaxpr.invars, operands, strict=True))

        def read(atom: Any) -> Any:
            return jnp.asarray(atom.val, atom.aval.dtype) if _is_literal(atom) else values[atom]

        for equation in _needed(jaxpr):
            given = list(map(read, equation.invars))
            if any(isinstance(operand, Node) for operand in given):
                results = self._remembered(equation, given)
            else:
                results = _as_usual(equation, given, jaxpr.debug_info)
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _remembered(self, equation: Any, operands: list[Any]) -> list[Any]:
        names = [
            (repr(float(atom.val)), atom.aval.dtype)
            if _is_literal(atom) and not atom.aval.shape and abs(float(atom.val)) < 2**53
            else id(operand)
            for atom, operand in zip(equation.invars, operands, strict=True)
        ]
        key = (equation.primitive, *equation.params.items(), *names)
        try:
            hash(key)
        except TypeError:
            return self._apply(equation, operands)
        if key not in self.seen:
            # The operands are kept, so that no other object can take their ids.
            self.seen[key] = operands, self._apply(equation, operands)
        return self.seen[key][1]

    def _spread(self, operands: list[Any], shape: tuple[int, ...]) -> list[Node]:
        nodes = {
            id(a): arrays.broadcast(a, shape)
            if isinstance(a, Node)
            else self.node(jnp.broadcast_to(a, shape))
            for a in operands
        }
        return [nodes[id(operand)] for operand in operands]

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in _CALLS:
            return self._function(equation, equation.params[_CALLS[name]], operands)
        if name == "cond":
            return self._branches(equation, *operands)
        if name == "scan":
            return _scan(equation, operands, self.like)
        if name == "while":
            raise Unsupported("while, a loop of unknown length")
        if name in primitives.BROADCASTING:
            operands = self._spread(operands, equation.outvars[0].aval.shape)
        return primitives.apply(equation, operands, self.node)

    def _function(self, equation: Any, called: Any, operands: list[Any]) -> list[Any]:
        name, result = _name_in_jax(called), equation.outvars[0].aval
        kinds = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        plain = len(equation.outvars) == 1 and all(
            getattr(kind, "dtype", None) == result.dtype and kind.shape in ((), result.shape)
            for kind in kinds
        )
        # Only a custom_jvp's own name says what it computes: a jit may hold its derivative.
        plain &= equation.primitive.name == "custom_jvp_call"
        if plain and name in primitives.FUNCTIONS and len(operands) == 2 - (name == "ndtr"):
            return [primitives.FUNCTIONS[name](*self._spread(operands, result.shape))]
        results = self.call(called, operands)
        if plain and name == "rel_entr" and len(operands) == 2:
            x, y = self._spread(operands, result.shape)
            return [logarithms.relative_entropy(x, y, self.node(results[0]))]
        return results

    def _branches(self, equation: Any, which: Any, *operands: Any) -> list[Any]:
        cases = [self.call(branch, operands) for branch in equation.params["branches"]]
        return [
            rules.select(*self._spread([which, *own], variable.aval.shape))
            for variable, *own in zip(equation.outvars, *cases, strict=True)
        ]


def _packed(value: Any) -> Any:
    return (value.value, value.flags.filled(value.value.lo.shape)) if type(value) is Node else value


def _unpacked(packed: Any) -> Any:
    return Node(packed[0], packed[1], variable=True) if isinstance(packed, tuple) else packed


def _reached(jaxpr: Any, varying: list[bool]) -> list[bool]:
    """Which results the marked inputs may reach."""
    reached = {variable for variable, varies in zip(jaxpr.invars, varying, strict=True) if varies}
    for equation in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in reached for atom in equation.invars):
            reached.update(equation.outvars)
    return [isinstance(atom, Var) and atom in reached for atom in jaxpr.outvars]


def _scan(equation: Any, operands: list[Any], like: Array) -> list[Any]:
    """A loop of known length. Its slopes take a second loop, backward over the stored states."""
    body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))
    inner = getattr(body, "jaxpr", body)
    if (len(inner.invars), len(inner.outvars)) != (len(operands), len(equation.outvars)):
        raise Unsupported("scan")

    def unsliced(outer: Any, own: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, own, strict=True))

    # Versions of JAX state these counts in different ways, but the shapes always show them.
    carried, last = (
        unsliced(equation.outvars, inner.outvars),
        unsliced(equation.invars, inner.invars),
    )
    first = last - carried
    varying = [isinstance(operand, Node) for operand in operands]
    for _ in range(carried):
        ends = _reached(inner, varying)[:carried]
        varying[first:last] = [a or b for a, b in zip(varying[first:last], ends, strict=True)]
    pairs = zip(operands, varying, strict=True)
    operands = [_Interpreter(like).node(a) if varies else a for a, varies in pairs]
    packed = list(map(_packed, operands))

    def run(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        interpreter, inputs = _Interpreter(like), list(map(_unpacked, packed[:first] + state + row))
        results = interpreter.call(body, inputs)
        for index, varies in enumerate(varying[first:last]):
            results[index] = interpreter.node(results[index]) if varies else results[index]
        return inputs, results

    def forward(state: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        results = list(map(_packed, run(state, row)[1]))
        return results[:carried], (results[carried:], state)

    final, (rows, states) = lax.scan(forward, packed[first:last], packed[last:], length, reverse)
    outputs = [*final, *rows]

    def nodes(values: Sequence[Any]) -> list[Node]:
        return [value for value in values if isinstance(value, Node)]

    def backward(weights: list[Interval]) -> list[Interval]:
        def step(sums: Any, given: Any) -> tuple[Any, list[Interval]]:
            (shared, own), (state, row, weight) = sums, given
            inputs, results = run(state, row)
            found = slopes(zip(nodes(results), own + weight, strict=True), nodes(inputs))
            a, b = len(shared), len(shared) + len(own)
            return (list(map(ia.add, shared, found[:a])), found[a:b]), found[b:]

        held = sum(varying[first:last])
        sums = [ia.full(node.value, 0) for node in nodes(operands[:first])], weights[:held]
        given = states, packed[last:], weights[held:]
        (shared, own), sliced = lax.scan(step, sums, given, length, not reverse)
        return [*shared, *own, *sliced]

    return _several(outputs, nodes(operands), backward)


def _several(
    outputs: list[Any], inputs: list[Node], backward: Callable[[list[Interval]], list[Interval]]
) -> list[Any]:
    """Nodes for packed results whose slopes are found together, through one that joins them."""
    own = [output for output in outputs if isinstance(output, tuple)]
    if not own:
        return outputs
    boxes = own[0][0].lo.shape[-1]
    shapes = [value.lo.shape for value, _ in own]
    sizes = [value.lo.size // boxes for value, _ in own]
    latest: list[Any] = [None, None]

    def pull(index: int, slope: Interval) -> Interval:
        if latest[0] is not slope:
            parts = zip(*(lax.split(end, sizes) for end in slope), shapes, strict=True)
            latest[:] = slope, backward([Interval(a.reshape(s), b.reshape(s)) for a, b, s in parts])
        return latest[1][index]

    blank = jnp.zeros((sum(sizes), boxes), own[0][0].lo.dtype)
    parents = [(node, functools.partial(pull, index)) for index, node in enumerate(inputs)]
    joint = Node(Interval(blank, blank), Flags(), parents)

    def placed(start: int, size: int, slope: Interval) -> Interval:
        room = ((start, sum(sizes) - start - size), (0, 0))
        return slope.map(lambda end: jnp.pad(end.reshape(size, boxes), room))

    results = (
        Node(value, flags, [(joint, functools.partial(placed, sum(sizes[:index]), sizes[index]))])
        for index, (value, flags) in enumerate(own)
    )
    return [next(results) if isinstance(output, tuple) else output for output in outputs]
