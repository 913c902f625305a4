"""How a property of a mixture follows from its shares, when that is not linear."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..core.arrays import inner
from ..host.black_box import BlackBox
from .expression import Node
from .forms import Form
from .formula import Formula
from .index import Index, Indexed
from .naming import Ratio
from .scheffe import Scheffe
from .table import Table

#: A rule joined to a table: a pytree that is called with the shares.
Bound = Callable[[Array], Array]


def _indexed(own: Indexed) -> Bound:
    power = own.rule.transform
    if own.rule.inverse is not None:
        inverse = Partial(own.rule.inverse)
    else:
        inverse = Partial(_root, own.size, 1 / power) if power else Partial(jnp.exp)
    return Partial(_through_index, own.indices, inverse)


def _root(size: Any, exponent: Any, index: Array) -> Array:
    return size * index**exponent


def _through_index(indices: Array, inverse: Bound, shares: Array) -> Array:
    return inverse(inner(indices, shares))


@dataclasses.dataclass(frozen=True)
class _Function:
    """The user's function as a rule."""

    name: str
    fun: Callable[..., Any]

    def __call__(self, columns: dict[str, Array], shares: Array) -> Array:
        if isinstance(self.fun, BlackBox):
            shape = jax.ShapeDtypeStruct((), shares.dtype)
            return jax.pure_callback(
                self._on_host, shape, shares, columns, vmap_method="sequential"
            )
        try:
            value = jnp.asarray(self.fun(shares, columns), shares.dtype)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"rules: {self.name!r} cannot be traced by JAX. Write it with jax.numpy and "
                "jnp.where, or wrap it in js.black_box."
            ) from error
        if value.size != 1:
            raise ValueError(f"rules: {self.name!r} must return a scalar, not shape {value.shape}.")
        return value.reshape(())

    def _on_host(self, shares: Any, columns: dict[str, Any]) -> np.ndarray:
        shares, columns = jax.tree.map(np.array, (shares, columns))
        value = self.fun(shares[None] if self.fun.vectorized else shares, columns)  # type: ignore[attr-defined]
        return np.asarray(value, shares.dtype).reshape(())


def _of_form(over: Array, under: Array | None, shares: Array) -> Array:
    value = inner(over[:-1], shares) + over[-1]
    return value if under is None else value / (inner(under[:-1], shares) + under[-1])


@dataclasses.dataclass(frozen=True)
class _Evaluated:
    """A formula as a rule, given a rule for each of its names in turn."""

    tree: Node

    def __call__(self, rules: list[Bound], shares: Array) -> Array:
        names = dict.fromkeys(self.tree.names())
        values = {leaf: rule(shares) for leaf, rule in zip(names, rules, strict=True)}
        return self.tree.evaluate(jnp, values.__getitem__)


@dataclasses.dataclass(frozen=True)
class _Share:
    """One component's share. Its place is static, so an interval bound on it is exact."""

    place: int

    def __call__(self, shares: Array) -> Array:
        return shares[self.place]


def bind_formulas(formula: Formula, opaque: dict[str, Bound]) -> dict[str, Bound]:
    """A rule for each property that is no plain column, given those of the `opaque` ones."""
    total, rules = formula.total, dict(opaque)
    for name, index in formula.indices.items():
        rules[name] = _indexed(index) if total else Partial(_of_amounts, _indexed(index))

    def of_form(form: Form) -> Bound:
        scale = np.append(np.full(len(form.over) - 1, total or 1), 1)
        return Partial(
            _of_form, form.over * scale, None if form.under is None else form.under * scale
        )

    def of_leaf(leaf: Node) -> Bound:
        if leaf.kind == "share" and total:
            return Partial(_Share(leaf.value))
        form = None if leaf.kind == "property" else formula.form_of_leaf(leaf)
        return rules[leaf.value] if form is None else of_form(form)

    for name in formula.derived:
        tree, form = formula.tree(name), formula.form(name)
        if form is not None and form.index is None:
            rules[name] = of_form(form)
        else:
            rules[name] = Partial(_Evaluated(tree), list(map(of_leaf, dict.fromkeys(tree.names()))))
    return rules


def _of_amounts(rule: Bound, amounts: Array) -> Array:
    return rule(amounts / amounts.sum())


def columns_read(rules: Mapping[str, Any], table: Table) -> list[str]:
    """The columns that are set aside, but that a function among `rules` cannot do without."""
    shares = np.full(len(table.names), 1 / len(table.names), jnp.result_type(float))

    def misses(name: str, rule: Any, heading: str) -> bool:
        blanks = dict.fromkeys(table.unreadable, shares)
        columns = table.properties | table.claimable | blanks
        del columns[heading]
        function = _Function(name, rule)
        # Any other fault of the function is reported when it is bound or solved.
        with contextlib.suppress(Exception):
            try:
                if isinstance(rule, BlackBox):
                    function._on_host(shares, columns)
                else:
                    jax.eval_shape(function.__call__, columns, shares)
            except KeyError as error:
                return error.args == (heading,)
        return False

    functions = [own for own in rules.items() if callable(own[1])]
    functions = [own for own in functions if not isinstance(own[1], Scheffe)]
    aside = [*table.claimable, *table.unreadable]
    return [heading for heading in aside if any(misses(*own, heading) for own in functions)]


def is_opaque(rule: Any) -> bool:
    """Whether only JAX can evaluate a rule."""
    return not isinstance(rule, Index | Ratio | str)


def bind(name: str, rule: Any, table: Table, *, free: bool) -> Bound:
    """An opaque rule, checked against the table. With a `free` total it gets amounts."""
    if isinstance(rule, Scheffe):
        bound = rule._bind(name, table)
        return Partial(_of_amounts, bound) if free else bound
    if not callable(rule) or isinstance(rule, type):
        raise TypeError(
            f"rules: {name!r} must be a js.blend.Index(...), a js.blend.Scheffe(...), a formula as "
            f"text or a function of (shares, columns), not {rule!r:.60}. Leave out a property "
            "that blends linearly."
        )
    try:
        inspect.signature(getattr(rule, "fun", rule)).bind(None, None)
    except TypeError:
        raise TypeError(f"rules: {name!r} must take two arguments, (shares, columns).") from None
    except ValueError:
        pass  # a compiled function shows no signature
    return Partial(_Function(name, rule), table.properties)
