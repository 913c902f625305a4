"""What the words that head a column or a row mean."""

import difflib
import math
import re
import unicodedata
from collections.abc import Collection, Iterator

from .units import without_unit

#: The headings, in any case, that are never properties.
RESERVED = {
    **dict.fromkeys(("cost", "price"), "cost"),
    **dict.fromkeys(("lower", "min", "minimum"), "min"),
    **dict.fromkeys(("upper", "max", "maximum"), "max"),
}
#: The roles that limit an amount, and what stands for no limit.
NO_LIMIT = {"min": 0.0, "min_if_used": 0.0, "max": math.inf, "stock": math.inf}
MEANINGS = {
    "name": "names",
    "cost": "price",
    "min": "least amount",
    "min_if_used": "least amount if used",
    "max": "greatest amount",
    "stock": "amount in stock",
    "property": "property",
    "use": "whether to use it",
    "exclude": "whether to leave it out",
    "unit": "unit of the price",
    "ignore": "ignored",
}
CURRENCIES = (
    *("usd", "eur", "gbp", "chf", "jpy", "cny", "inr", "cad", "aud", "nzd"),
    *("brl", "mxn", "zar", "sek", "nok", "dkk", "pln", "czk", "rub", "idr", "krw"),
)


def _phrases(**roles: str) -> dict[str, str]:
    return {phrase.strip(): role for role, listed in roles.items() for phrase in listed.split(",")}


_COLUMNS = RESERVED | _phrases(
    cost="preis, kosten, prix, cout, precio, preco, prezzo, prijs, purchase price, "
    "costo, custo, cena, pris, harga, fiyat, цена, стоимость, 价格, 单价, 價格, 単価, 価格, 가격",
    min="required, least, at least, floor, min limit, lower limit, minimum limit, min required, "
    "minimum required, must use",
    max="limit, ub, cap, most, at most, ceiling, allowed, max limit, upper limit, maximum limit, "
    "max allowed, maximum allowed",
    stock="stock, stocks, available, avail, availability, inventory, on hand, onhand, supply, "
    "capacity, stock available, available stock, stock on hand, max available, max stock, "
    "stock limit, bestand, lager, vorrat, verfugbar, disponible, existencias, estoque, voorraad, "
    "tank volume, tank stock, tank inventory, available volume, volume available",
    min_if_used="min if used, minimum if used, least if used, minifused, min when used",
)
_ROWS = _phrases(
    min="min, minimum, mins, lower, least, at least, lb, low",
    max="max, maximum, upper, most, at most, ub, high",
    summary="total, totals, subtotal, subtotals, sub, sum, average, avg, mean, median, result, "
    "summe, gesamt, zwischensumme",
    unclear="requirement, requirements, required, req, spec, specs, specification, specifications, "
    "target, targets, limit, limits, need, needs, goal, constraint, constraints, rhs, rda, "
    "allowance, demand, soll, bedarf, anforderung",
)
_MEASURES = _phrases(
    kg="kg, kgs, kilo, kilogram",
    g="g, gram, grams",
    t="t, mt, ton, tons, tonne, tonnes",
    lb="lb, lbs, pound, pounds",
    cwt="cwt",
    oz="oz",
    litre="l, litre, litres, liter, liters",
    cbm="cbm",
    gal="gal, gallons",
    bbl="bbl, barrel, barrels",
)
_QUANTITIES = {"amount", "qty", "quantity", "menge"}
#: As a whole heading, these are amounts of something: of stock, or of an old recipe.
_AMOUNTS = {"tonnes", "tons", "kg", "kgs", "kilos", "lbs", "barrels", "bbl", "litres", "liters"}
_PRICES = {phrase for phrase, role in _COLUMNS.items() if role == "cost"} | {"costs", "prices"}
_CHARGES = {"freight", "transport", "delivery", "shipping", "tax", "duty", "discount", "surcharge"}
#: Words that leave a heading's meaning as it is.
_FILLERS = {
    *_MEASURES,
    *_QUANTITIES,
    *CURRENCIES,
    *("per", "pro", "je", "par", "por", "unit", "units", "in", "of", "batch", "bound", "level"),
    *("inclusion", "usage", "share", "euro", "us", "cents"),
}
_ROW_FILLERS = {"grand", "daily", "weighted", "allowed", "value", "values", "bound", "at", "cost"}
_ROW_FILLERS |= {"nutrient", "blend", "mix", "batch", "per", "day", "content", "of", "level"}


def words(heading: str) -> list[str]:
    """The words of a heading, in lower case and without accents."""
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", heading) if not unicodedata.combining(c)
    )
    plain = re.sub(r"\bm3\b", "cbm", plain)
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


def role_of(heading: str) -> str | None:
    """The role of a column of prices or limits, whatever its unit; None for any other."""
    if heading.casefold() == "lb":
        return "min"
    phrase = " ".join(word for word in words(heading) if word not in _FILLERS)
    return _COLUMNS.get(heading.casefold()) or _COLUMNS.get(phrase)


def heads_prices(heading: str) -> bool:
    """Whether a heading says "price", with anything at all for a unit: "Price/ Serving"."""
    head = re.split(r"(?i)[(\[【/,:]|[ _](?:per|in)[ _]", unicodedata.normalize("NFKC", heading))[0]
    return role_of(head.strip()) == "cost"


def may_be_prices(heading: str) -> bool:
    """Whether a heading speaks of money, as "Delivered price" and "€/t" do."""
    return bool({*_PRICES, *CURRENCIES} & set(words(heading)) or re.search("[$€£¥₹₽]", heading))


def is_plain_label(name: str) -> bool:
    """Whether a row's label is only such as "Total" or "Max spec", and so no component's name."""
    own = set(words(without_unit(name)))
    return "subtotal" in own or not own & {"mix", "blend"}


def role_of_row(name: str) -> str | None:
    """Which of "min", "max", "summary" and "unclear" a row is; None for a component."""
    signs = {">=": "min", "≥": "min", "<=": "max", "≤": "max"}
    own = [word for word in words(name) if word not in _ROW_FILLERS]
    roles = {_ROWS.get(word) for word in own}
    if own[:1] in (["total"], ["subtotal"]) and not roles & {"min", "max", "unclear"}:
        # "Subtotal grains" is a summary, but "Total mixed ration" may well be a component.
        alone = len(own) == 1 and not re.search(r"\d", without_unit(name))
        return "summary" if own[0] == "subtotal" or alone else None
    # "Low" and "Mix 2" are fair names for components, and so are "Min 1" and "Spec 20".
    if not own or None in roles or re.search(r"\d", name) or own in (["low"], ["high"], ["sub"]):
        return signs.get(name)
    sides = roles & {"min", "max"}
    return sides.pop() if len(sides) == 1 else "summary" if roles == {"summary"} else "unclear"


def lookalike(heading: str) -> str | None:
    """The limit that a heading such as "max dose" resembles. As a property it binds nothing."""
    limits = [*(word for word, role in RESERVED.items() if role != "cost"), "stock", "inventory"]
    own = words(heading)
    near = [near for word in own for near in difflib.get_close_matches(word, limits, 1, 0.85)]
    if near:
        return near[0]
    if heading.casefold().strip("()[]") in _AMOUNTS:
        return "stock"
    counts = set(own) & _QUANTITIES and set(own) <= _FILLERS
    return "max" if counts or role_of(heading) in NO_LIMIT else None


def doubt_about(heading: str) -> str | None:
    """A warning for an unused column such as "Available P" or "Freight"."""
    own = set(words(heading))
    if own & _CHARGES:
        return f"The column {heading!r} was read as a property, and adds nothing to the prices."
    if not {"available", "avail", "limit", "required", "supply", "capacity"} & own:
        return None
    return f"The column {heading!r} was read as a property, and limits no amount."


def mixed_units(owner: str, roles: dict[str, str]) -> Iterator[str]:
    """Refuse limits in different units, and warn of prices in another unit than theirs."""
    units = {
        heading: _MEASURES[word]
        for heading, role in roles.items()
        for word in words(heading)[1:]
        if word in _MEASURES and (role in NO_LIMIT or role == "cost")
    }
    limits = [heading for heading in units if roles[heading] != "cost"]
    for heading in (h for h in units if limits and units[h] != units[limits[0]]):
        clash = f"columns {limits[0]!r} and {heading!r} are in different units"
        if heading in limits:
            raise ValueError(f"{owner}: the {clash}. Give every limit in the unit of total.")
        yield f"The {clash}. Nothing was converted, so costs are off by their ratio."


def match(name: str, known: Collection[str]) -> str | None:
    """The one of `known` that `name` means, allowing for letter case and for a unit."""

    def bare(text: str) -> str:
        return without_unit(text).casefold()

    # Two different units are no match: "Fe (ppm)" is not "Fe (%)".
    for found in (
        [own for own in known if own == name],
        [own for own in known if own.casefold() == name.casefold()],
        [own for own in known if name.casefold() == bare(own) or bare(name) == own.casefold()],
    ):
        if found:
            return found[0] if len(found) == 1 else None
    return None


def split_ratio(name: str, known: Collection[str], *, loosely: bool) -> tuple[str, str] | None:
    """The two of `known` in a name such as "Ca/P" or "Ca:P"."""
    for mark in re.finditer("[/:]", name):
        parts = name[: mark.start()].strip(), name[mark.end() :].strip()
        over, under = (match(part, known) if loosely else part for part in parts)
        if over is not None and under is not None and over in known and under in known:
            return over, under
    return None
