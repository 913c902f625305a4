"""What the name of a specification or the text of a rule means, in a table's names and units."""

import dataclasses
import re
from collections.abc import Collection
from typing import NamedTuple

from .expression import Node, Vocabulary, parse_formula
from .headings import split_ratio
from .inputs import suggest, tidy
from .table import Table
from .units import PERCENT, Unit, without_unit

_IN_PERCENT = re.compile(r"\s*(\(%\)|\[%\]|,?\s*%)$")


@dataclasses.dataclass(frozen=True)
class Ratio:
    """One property of the mixture divided by another. A blend with ratios is still linear.

    A specification named "Ca/P" or "Ca:P" is such a ratio, and needs no rule.

    >>> rules = {"mineral balance": js.blend.Ratio("calcium", "phosphorus")}
    """

    numerator: str
    denominator: str


class Meaning(NamedTuple):
    """A formula, and what the report should say of how it was read."""

    tree: Node
    unit: Unit | None = None  # that of its first property
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def is_ratio(self) -> bool:
        return self.tree.kind == "/" and all(part.names() for part in self.tree.parts)

    @property
    def of_amounts(self) -> bool:
        return all(leaf.kind == "amount" for leaf in self.tree.names())


def vocabulary(
    properties: dict[str, str], components: Collection[str], *, loosely: bool
) -> Vocabulary:
    """The names of components, and of properties, which are given with their headings."""
    bare = [without_unit(heading) for heading in properties.values()]
    spellings: dict[str, Node] = {}
    for (name, heading), short in zip(properties.items(), bare, strict=True):
        others = [heading, *[short] * (bare.count(short) == 1)] if loosely else []
        spellings |= dict.fromkeys(others, Node("property", value=name))
    spellings |= {name: Node("property", value=name) for name in properties}
    amounts = {name: Node("amount", value=i) for i, name in enumerate(components)}
    return Vocabulary((spellings, amounts), loosely)


class Names:
    """The names of a table, and those of the `ruled` properties."""

    def __init__(self, table: Table, ruled: Collection[str]) -> None:
        self.table, self.ruled = table, ruled
        names = dict.fromkeys([*table.properties, *table.unreadable, *ruled])
        self.properties = {name: table.headings.get(name, name) for name in names}
        self.vocabulary = vocabulary(self.properties, table.names, loosely=table.from_file)

    def of_spec(self, where: str, name: str) -> Meaning:
        """A name that is no property: a component, a ratio or a formula, perhaps in percent."""
        if parts := split_ratio(name, self.properties, loosely=self.table.from_file):
            return self.of_ratio(name, Ratio(*parts))
        try:
            tree = parse_formula(where, name, self.vocabulary)
        except ValueError:
            if not _IN_PERCENT.search(name):
                raise
            return self._in_percent(where, name)
        if not tree.names():
            raise ValueError(f"{where}: {name!r} names no property and no component.")
        return self._in_one_unit(where, name, tree)

    def of_ratio(self, name: str, ratio: Ratio) -> Meaning:
        parts = tidy(ratio.numerator), tidy(ratio.denominator)
        for part in (own for own in parts if own not in self.properties):
            hint = suggest(part, self.properties)
            raise ValueError(f"rules: the ratio {name!r} needs a column {part!r}. {hint}")
        under = self.table.properties.get(parts[1])
        if under is not None and (under.min() < 0 or not under.any()):
            raise ValueError(
                f"The ratio {name!r} needs a column {ratio.denominator!r} that is never negative "
                "and not all 0. Write any other ratio as a function in rules."
            )
        leaves = tuple(Node("property", value=part, written=part) for part in parts)
        return self._in_one_unit("specs", name, Node("/", leaves))

    def of_rule(self, name: str, text: str) -> Meaning:
        """In a rule a component stands for its share, and the property for its linear blend."""
        where = f"rules: {name!r}"

        def change(leaf: Node) -> Node:
            if leaf.kind == "property" and leaf.value == name:
                if name not in self.table.properties:
                    raise ValueError(f"{where} is in terms of itself, but has no column.")
                return dataclasses.replace(leaf, kind="column")
            return dataclasses.replace(leaf, kind="share") if leaf.kind == "amount" else leaf

        tree = parse_formula(where, text, self.vocabulary)
        if not tree.names():
            raise ValueError(f"{where} is only a number. For a power law, write 'index {text}'.")
        return self._in_one_unit(where, text, tree.replace(change))

    def _in_percent(self, where: str, name: str) -> Meaning:
        meaning = self.of_spec(where, _IN_PERCENT.sub("", name))
        if meaning.is_ratio:
            return meaning._replace(tree=meaning.tree.times(100))
        if not meaning.of_amounts:
            raise ValueError(
                f"{where}: there is no property {name!r}. {suggest(name, self.properties)}"
            )

        def change(leaf: Node) -> Node:
            return Node("share", value=leaf.value).times(100) if leaf.kind == "amount" else leaf

        return meaning._replace(tree=meaning.tree.replace(change))

    def _in_one_unit(self, where: str, text: str, tree: Node) -> Meaning:
        """Properties of one kind are converted to the unit of the first of them."""
        named = [leaf for leaf in tree.names() if leaf.kind in ("property", "column")]
        self.table.claim([leaf.value for leaf in named])
        units = {leaf: unit for leaf in named if (unit := self.table.unit(leaf.value))}
        firsts = {unit.kind: unit for unit in reversed(units.values())}
        factors = {leaf: unit.per(firsts[unit.kind]) for leaf, unit in units.items()}
        odd = [leaf for leaf, factor in factors.items() if factor != 1]
        notes, warnings = [], []
        if odd and any(leaf.kind == "number" and leaf.written for leaf in tree.leaves()):
            # The user's own coefficients may or may not allow for the units.
            if any(without_unit(leaf.written) == leaf.written for leaf in units):
                full = " and ".join(repr(self.properties[leaf.value]) for leaf in units)
                raise ValueError(
                    f"{where}: {text!r} has numbers, and properties in different units. Write them "
                    f"as {full}, and each is taken in its own unit."
                )
        elif odd:
            tree = tree.replace(lambda leaf: leaf.times(factors.get(leaf, 1)))
            notes = [
                f"In {text!r}, {leaf.value} was converted from {units[leaf].text} to "
                f"{firsts[units[leaf].kind].text}."
                for leaf in odd
            ]
        shares = [leaf for leaf, unit in units.items() if unit.kind == "share"]
        bare = [leaf for leaf in named if leaf not in units and leaf.value in self.table.properties]
        if shares and bare and units[shares[0]].size != PERCENT.size:
            warnings.append(
                f"In {text!r}, {shares[0].value} is in {units[shares[0]].text} and {bare[0].value} "
                "has no unit. Nothing was converted."
            )
        if len(bases := sorted({unit.basis for unit in units.values()} - {""})) > 1:
            warnings.append(f"{text!r} mixes figures by {' and by '.join(bases)}, unconverted.")
        return Meaning(tree, next(iter(units.values()), None), tuple(notes), tuple(warnings))
