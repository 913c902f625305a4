"""A traced function with its numbers taken out, so that new numbers need no new compilation."""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params

from ..core.arrays import PyTree
from .compiler import at_top_level
from .fingerprint import ByIdentity, Fingerprint, content, fingerprint_of
from .jaxprs import has_own_rule

#: The name of the package's own jitted programs, which take all their numbers as arguments.
OURS = "jaxopt_simplex"
_UNDIFFERENTIABLE = (ValueError, TypeError, NotImplementedError)


class Program:
    """A jaxpr without its constants. Two are equal if they compute the same from the same."""

    def __init__(self, jaxpr: Any, scalars: tuple[int, ...], shapes: PyTree) -> None:
        self.jaxpr, self.shapes, self._scalars = jaxpr, shapes, scalars
        self.fingerprint = Fingerprint(jaxpr)
        #: What tells its hand-written derivatives from those of an otherwise equal program.
        self.rules: Hashable = None
        self._structure: Any = jax.tree.structure(shapes)

    def __call__(self, constants: list[Any], *args: Any) -> PyTree:
        first = len(constants) - len(self._scalars)
        scalars = [
            lax.index_in_dim(vector, index, keepdims=False)
            for vector, length in zip(constants[first:], self._scalars, strict=True)
            for index in range(length)
        ]
        inputs = [*constants[:first], *scalars, *jax.tree.leaves(args)]
        outputs = jax.core.eval_jaxpr(self.jaxpr, [], *inputs)
        return self._structure.unflatten(map(jnp.asarray, outputs))

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @property
    def _key(self) -> Hashable:
        return self.fingerprint, self._scalars, self._structure, self.rules


def lift(fun: Callable[..., Any], *args: Any) -> tuple[Program, list[Any]]:
    """Trace `fun(*args)` as it is now: the program, and the constants to call it with."""
    # JAX remembers a trace by the function object, so it is given a new one.
    closed, shapes = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*args)
    lifter = _Lifter()
    inputs = [Var(variable.aval) for variable in closed.jaxpr.invars]
    outputs = lifter.inline(closed, inputs)
    scalars = [variable for group in lifter.scalars.values() for variable in group]
    debug = closed.jaxpr.debug_info.with_unknown_names()
    variables = [*lifter.arrays, *scalars, *inputs]
    jaxpr = Jaxpr([], variables, outputs, lifter.equations, closed.jaxpr.effects, debug)
    vectors = [np.array([*group.values()], dtype) for dtype, group in lifter.scalars.items()]
    return Program(jaxpr, tuple(map(len, vectors)), shapes), [*lifter.arrays.values(), *vectors]


def trace_program(fun: Callable[..., Any], *args: Any) -> tuple[Program, list[Any]]:
    """`lift`, for a program that the caller may go on to differentiate."""
    program, constants = lift(fun, *args)
    if program.fingerprint.has_rules and not at_top_level():
        # A rule is the same only if it is the same object, as it is inside a jitted function.
        program.rules = tuple(ByIdentity(holder) for holder in _rule_holders(program.jaxpr))
    return program, constants


def describe(fun: Callable[..., Any], *args: Any) -> tuple[Fingerprint, Hashable]:
    """What `fun` computes, with the values of all that it closes over."""
    program, constants = lift(fun, *args)
    return program.fingerprint, tuple(map(content, constants))


def describe_rules(program: Program, given: tuple[Any, ...], x: PyTree) -> Hashable:
    """What tells the derivatives of `program(*given, x)` from those of an otherwise equal program.

    A rule is Python code that may close over anything, so it is traced. A solve needs only the
    gradient in x. Its own derivative needs those in whatever is being traced, to the second order.
    """
    leaves, structure = jax.tree.flatten((*given, x))
    own = range(len(leaves) - len(jax.tree.leaves(x)), len(leaves))
    traced = [i for i, leaf in enumerate(leaves[: own.start]) if _may_vary(leaf)]

    def slopes(fun: Callable[..., Any], by: Any) -> Callable[..., Any]:
        def total(*leaves: Any) -> Any:
            return sum(jnp.sum(leaf).real.astype(float) for leaf in jax.tree.leaves(fun(*leaves)))

        return jax.grad(total, tuple(by))

    def value(*leaves: Any) -> Any:
        return program(*jax.tree.unflatten(structure, leaves))

    try:
        rules = [describe(slopes(value, own), *leaves)]
    except _UNDIFFERENTIABLE:  # it is reported later, if the solve needs the gradient
        return None
    if not traced:
        return tuple(rules)
    try:
        rules.append(describe(slopes(value, traced), *leaves))
    except (*_UNDIFFERENTIABLE, RuntimeError) as error:
        # One input has no derivative, and that hides the rule for the others.
        return ByIdentity(error)
    # With no rule left in the gradient, its own derivatives follow from it.
    if rules[0][0].has_rules:
        with contextlib.suppress(*_UNDIFFERENTIABLE, RuntimeError):  # it may have none
            rules.append(describe(slopes(slopes(value, own), [*traced, *own]), *leaves))
    return tuple(rules)


def _may_vary(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _rule_holders(jaxpr: Any) -> list[Any]:
    """The operations with a hand-written rule, or the jitted functions that hold them."""
    found = []
    for step in jaxpr.eqns:
        if has_own_rule(step):
            found.append(step)
        elif step.primitive.name == "jit":
            inner = step.params["jaxpr"].jaxpr
            found += [inner] if fingerprint_of(inner).has_rules else []
        else:
            found += [a for inner in jaxprs_in_params(step.params) for a in _rule_holders(inner)]
    return found


class _Lifter:
    """Rewrites a jaxpr so that the arrays and the floats that it holds are inputs."""

    def __init__(self) -> None:
        self.arrays: dict[Any, Any] = {}
        self.scalars: dict[Any, dict[Any, Any]] = {}  # by dtype; each group is passed as a vector
        self.equations: list[Any] = []

    def inline(self, closed: Any, inputs: list[Any]) -> list[Any]:
        """Add the operations of `closed`, applied to `inputs`, and return its outputs."""
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[variable] = Var(variable.aval)
            self.arrays[names[variable]] = value

        def read(atom: Any) -> Any:
            return self._literal(atom) if isinstance(atom, Literal) else names[atom]

        for step in jaxpr.eqns:
            if step.primitive.name == "pow" and isinstance(step.invars[1], Literal):
                # XLA turns a known exponent into products or a root, which are far faster.
                operands = [read(step.invars[0]), step.invars[1]]
            else:
                operands = list(map(read, step.invars))
            if _holds_arrays(step):
                results = self.inline(step.params["jaxpr"], operands)
            else:
                results = [Var(variable.aval) for variable in step.outvars]
                self.equations.append(step.replace(invars=operands, outvars=results))
            names.update(zip(step.outvars, results, strict=True))
        return [atom if isinstance(atom, Literal) else names[atom] for atom in jaxpr.outvars]

    def _literal(self, atom: Any) -> Any:
        variable = Var(atom.aval)
        if atom.aval.shape:
            self.arrays[variable] = atom.val
        elif jax.dtypes.issubdtype(atom.aval.dtype, np.inexact):
            self.scalars.setdefault(atom.aval.dtype, {})[variable] = atom.val
        else:
            return atom
        return variable


def _holds_arrays(step: Any) -> bool:
    """Whether an operation is a jitted function that closes over arrays."""
    if (
        step.primitive.name != "jit"
        or step.params["name"] == OURS
        or not step.params["jaxpr"].consts
    ):
        return False
    shardings = (*step.params["in_shardings"], *step.params["out_shardings"])
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
