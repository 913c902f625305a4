"""The units that headings and limits are written in."""

import re
import unicodedata
from typing import NamedTuple

_SIZES = {
    "mass": {
        "kg kgs kilo kilos kilogram kilograms": 1.0,
        "g gram grams": 1e-3,
        "mg": 1e-6,
        "μg ug mcg": 1e-9,
        "t mt ton tons tonne tonnes": 1e3,
        "dt": 100.0,
        "lb lbs pound pounds": 0.45359237,
        "oz": 0.028349523125,
    },
    "volume": {
        "l litre litres liter liters": 1.0,
        "ml": 1e-3,
        "hl": 100.0,
        "m3": 1e3,
        "gal gallon gallons": 3.785411784,
        "bbl barrel barrels": 158.987294928,
    },
    "energy": {"kj": 1.0, "mj": 1e3, "kcal": 4.184, "mcal": 4184.0},
    "pressure": {"kpa": 1.0, "bar": 100.0, "psi": 6.894757293168},
    "activity": {"iu": 1.0, "kiu": 1e3},
    "share": {"% percent pct": 1e-2, "‰": 1e-3, "ppm": 1e-6, "ppb": 1e-9},
}
_KNOWN = {
    word: (kind, size)
    for kind, sizes in _SIZES.items()
    for listed, size in sizes.items()
    for word in listed.split()
}
#: A ton is 907, 1,000 or 1,016 kg, and a gallon 3.8 or 4.5 litres.
_REGIONAL = {"ton", "tons", "gal", "gallon", "gallons"}
_BASES = {
    "dry matter": r"(of |in )?(dm|dry matter|dry basis|dry|ts|tm)",
    "as fed": r"af|as[ -]fed|as is",
    "volume": r"vol|v/v",
    "weight": r"wt|w/w|m/m|mass",
}
_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]|【[^【】]*】"
_TAIL = re.compile(rf"\s*(?:(?:\s?(?:{_BRACKETS}))+|,?\s*%|,?\s(?:ppm|\w+/\w+))$")


class Unit(NamedTuple):
    """A unit. One that is not known is of a kind of its own."""

    text: str
    kind: str
    size: float = 1.0
    basis: str = ""  # what a share is of, such as dry matter

    @property
    def known(self) -> bool:
        return not self.kind.startswith("?")

    @property
    def regional(self) -> bool:
        """Whether its size depends on the country."""
        return bool(_REGIONAL & set(re.findall(r"[a-z]+", self.text.casefold())))

    def per(self, other: "Unit") -> float:
        """How many of `other` make one of this, without the noise of decimal fractions."""
        return float(f"{self.size / other.size:.14g}")


PERCENT, FRACTION = Unit("%", "share", 1e-2), Unit("%", "share")


def parse_unit(text: str) -> Unit:
    """The unit in a text such as "g/kg DM", "vol%" or "mg per 100 g"."""
    plain, basis = unicodedata.normalize("NFKC", text).casefold(), ""
    for name, pattern in _BASES.items():
        plain, count = re.subn(rf"(?<![a-z])({pattern})(?![a-z])\.?", "", plain)
        basis = name if count else basis
    # "g kg-1", and the "g kg" that is left of "g_kg".
    plain = re.sub(r"^\s*([^\W\d]+)[ ·.]([^\W\d]+)(\^?[-−]1)?\s*$", _as_quotient, plain)
    parts = [
        _simple(part) for part in re.split(r"/|\bper\b", plain.strip(" ,-").removeprefix("in "))
    ]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or len(parts) > 2:
        return Unit(text, "?" + "".join(plain.split()), 1.0, basis)
    if len(known) == 1:
        return Unit(text, *known[0], basis)
    (over, size), (under, divisor) = known
    return Unit(text, "share" if over == under else f"{over}/{under}", size / divisor, basis)


def _as_quotient(found: re.Match[str]) -> str:
    return f"{found[1]}/{found[2]}" if found[1] in _KNOWN and found[2] in _KNOWN else found[0]


def _simple(text: str) -> tuple[str, float] | None:
    found = re.fullmatch(r"(10*)? ?(\S+?)\.?", text.strip())
    if found is None or found[2] not in _KNOWN:
        return None
    kind, size = _KNOWN[found[2]]
    return kind, size * int(found[1] or 1)


def without_unit(heading: str) -> str:
    """The "Ca" of "Ca (g/kg)"."""
    wide = str.maketrans("（）［］％／，", "()[]%/,")
    return _TAIL.sub("", heading.translate(wide))


def unit_of(heading: str) -> Unit | None:
    """The unit that a heading ends or starts with; anything in brackets counts as one."""
    plain = unicodedata.normalize("NFKC", heading).replace("_", " ")
    inside = re.findall(r"[(\[【]([^()\[\]【】]+)[)\]】]", plain)
    # Outside brackets "Mg" is magnesium, and "L" may be anything.
    tails = [plain[m.end() :] for m in re.finditer(r"[ ,]+|(?=%)", plain)]
    tails = [own for own in tails if own.islower() or re.search("[/%]", own)]
    units = [parse_unit(own) for own in (*inside[::-1], *tails, *re.findall("^%", plain))]
    return next((own for own in units if own.known), units[0] if inside else None)


def priced_per(text: str) -> Unit | None:
    """What a price is for: the "kg" of "Price (€/kg)", "EUR per kg" or "kg"."""
    plain = unicodedata.normalize("NFKC", text).replace("_", " ")
    last = re.split(r"(?i)/|\b(?:per|pro|je|par|por)\b", plain)[-1]
    unit = parse_unit(last.strip(" ()[]【】"))
    return unit if unit.kind in ("mass", "volume") else None
