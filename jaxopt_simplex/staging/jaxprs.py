"""Reading and editing a traced program."""

import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

#: The operations that carry a derivative rule.
_RULED = ("custom_jvp_call", "custom_vjp_call")
#: The common functions of JAX that have their rules by `defjvps`.
_BY_DEFJVPS = ("relu", "relu6", "logit", "_logit")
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


def primal_of(equation: Any) -> dict[str, Any] | None:
    """If an operation has a derivative rule, the parameters that say what it computes.

    The rest hold the rule, as Python code that is new at each trace.
    """
    params = equation.params
    if equation.primitive.name in _RULED:
        return {name: params[name] for name in ("call_jaxpr", "num_consts")}
    if not _holds_code(equation):
        return None
    operation = params["_prim"]
    try:
        return {"expansion": jax.make_jaxpr(lambda *a: operation.expand(*a))(*operation.in_avals)}
    except (AttributeError, TypeError, ValueError, NotImplementedError):
        return None  # it is then equal only to itself


def _holds_code(equation: Any) -> bool:
    """From JAX 0.12, `custom_root` is an object that holds functions and expands when compiled."""
    settings = getattr(equation.params.get("_prim"), "params", {})
    return any(inspect.isfunction(value) for value in settings.values())


def _is_ruled(equation: Any) -> bool:
    return equation.primitive.name in _RULED or _holds_code(equation)


def has_own_rule(equation: Any) -> bool:
    """Whether an operation has a hand-written derivative, other than one of JAX's such as relu."""
    if equation.primitive.name != "custom_jvp_call":
        return _is_ruled(equation)
    body = equation.params["call_jaxpr"].jaxpr
    if not (body.debug_info.func_filename or "").startswith(_LIBRARY):
        return True
    # A user may put a rule of their own on one of JAX's functions.
    rule = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    if (getattr(rule, "func_filename", None) or "").startswith(_LIBRARY):
        return False
    # A rule given by `defjvps` does not say where it was written.
    wrapped = any(map(_is_ruled, equations(body)))
    return wrapped or body.debug_info.func_name not in _BY_DEFJVPS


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
