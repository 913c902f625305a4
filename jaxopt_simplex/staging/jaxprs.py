"""Reading and editing a traced program."""

import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

#: The operations that carry a derivative rule.
RULED = ("custom_jvp_call", "custom_vjp_call")
_KINKS = frozenset(
    [
        "abs",
        "argmax",
        "argmin",
        "ceil",
        "clamp",
        "cummax",
        "cummin",
        "eq",
        "floor",
        "ge",
        "gt",
        "le",
        "lt",
        "max",
        "min",
        "ne",
        "reduce_max",
        "reduce_min",
        "rem",
        "round",
        "scatter-max",
        "scatter-min",
        "sign",
        "sort",
        "top_k",
    ]
)
#: An explicit Runge-Kutta step of diffrax or odeint has more operations than this, and the loops
#: inside JAX's special functions have fewer.
_LONG_STEP = 250
_LIBRARY = tuple(
    os.path.dirname(inspect.getfile(inspect.unwrap(function))) + os.sep
    for function in (jax.nn.softmax, jax.numpy.sinc, jax.scipy.special.logit)
)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation of a jaxpr, those inside its loops and calls included."""
    waiting, seen = [jaxpr], set()
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def replaced(equation: Any, function: Callable[..., Any]) -> list[Any]:
    """The operations of `function`, between the inputs and the outputs of `equation`."""
    shapes = (jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars)
    traced = jax.make_jaxpr(function)(*shapes).jaxpr
    outer = dict(
        zip((*traced.invars, *traced.outvars), (*equation.invars, *equation.outvars), strict=True)
    )

    def renamed(atoms: Any) -> list[Any]:
        return [atom if isinstance(atom, Literal) else outer.get(atom, atom) for atom in atoms]

    return [
        step.replace(invars=renamed(step.invars), outvars=renamed(step.outvars))
        for step in traced.eqns
    ]


def has_own_rule(equation: Any) -> bool:
    """Whether an operation has a hand-written derivative, other than one of JAX's such as relu."""
    if equation.primitive.name not in RULED:
        return False
    source = equation.params["call_jaxpr"].jaxpr.debug_info.func_filename or ""
    return not source.startswith(_LIBRARY)


def largest(jaxpr: Any, *, in_bytes: bool = False) -> int:
    """The most numbers, or bytes, that one operation of a jaxpr makes."""
    most = 1
    for equation in equations(jaxpr):
        values = [variable.aval for variable in equation.outvars if hasattr(variable.aval, "size")]
        most = max(most, sum(v.size * (v.dtype.itemsize if in_bytes else 1) for v in values))
    return most


def followed(jaxpr: Any, varying: list[bool]) -> Iterator[tuple[Any, list[bool]]]:
    """Each operation, and which of its operands the inputs marked as `varying` reach."""
    reached = {variable for variable, varies in zip(jaxpr.invars, varying, strict=True) if varies}
    for equation in jaxpr.eqns:
        touched = [not isinstance(atom, Literal) and atom in reached for atom in equation.invars]
        reached.update(equation.outvars if any(touched) else ())
        yield equation, touched


def has_kinks(jaxpr: Any, varying: list[bool]) -> bool:
    """Whether the inputs marked as `varying` reach an operation whose slope can jump."""
    for equation, touched in followed(jaxpr, varying):
        if not any(touched):
            continue
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if name in _KINKS or (name == "jit" and has_kinks(inner[0], touched)):
            return True
        if name != "jit" and any(has_kinks(a, [True] * len(a.invars)) for a in inner):
            return True
    return False


def has_long_loop(jaxpr: Any) -> bool:
    """Whether a loop of unknown length has as many operations in a step as an ODE solver's."""
    loops = (
        step.params["body_jaxpr"] for step in equations(jaxpr) if step.primitive.name == "while"
    )
    return any(sum(1 for _ in equations(body.jaxpr)) >= _LONG_STEP for body in loops)
