"""Units of measure, as a column's name or its cells spell them."""

import re
import unicodedata

LENGTH_UNITS = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344}
"""In metres."""
AREA_UNITS = {"m2": 1.0, "ha": 1e4, "acres": 4046.8564224} | {f"{unit}2": m**2 for unit, m in LENGTH_UNITS.items()}
"""In square metres."""
TIME_UNITS = {
    "second": 1 / 86_400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "night": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "year": 365.25,
}
"""In days."""
_DIMENSIONS = (LENGTH_UNITS, AREA_UNITS, TIME_UNITS, {"mg": 0.001, "g": 1.0, "kg": 1000.0})
_SPELLINGS = {
    "m": "metre meter",
    "km": "kilometre kilometer",
    "cm": "centimetre centimeter",
    "mm": "millimetre millimeter",
    "ft": "feet foot",
    "yd": "yard",
    "mi": "mile",
    "ha": "hectare",
    "acres": "acre ac",
    "second": "sec s",
    "minute": "min",
    "hour": "hr h",
    "day": "d doy",
    "week": "wk",
    "year": "yr",
}
_UNITS = {unit: unit for sizes in _DIMENSIONS for unit in sizes}
_UNITS |= {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_QUANTITY = re.compile(r"([-+−]?[\d.,]*\d) ?((?:[^\W\d]|°).{0,15})")


def unit_named(text: str) -> str | None:
    """The unit that a word such as "hrs", "m²" or "sq km" stands for."""
    word = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())
    if square := re.fullmatch(r"(?:square|sq)(.+)", word):
        return _UNITS.get(f"{unit_named(square[1])}2")
    return _UNITS.get(word) or (_UNITS.get(word.removesuffix("s")) if len(word) > 2 else None)


def unit_of(title: str) -> str | None:
    """The unit of length or area that ends a column's name, as in "area_ha" or "Radius (km)"."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).replace("^", ""))
    units = (unit_named("".join(words[-count:])) for count in (2, 1))
    return next((unit for unit in units if unit in LENGTH_UNITS or unit in AREA_UNITS), None)


def time_unit_of(title: str) -> str | None:
    """The unit of time that a column's name gives, as in "time (h)". Of two, as in "Day of year", the shorter."""
    words = re.findall(r"[^\W\d_]+", title.casefold().replace("(s)", ""))
    if len(words) > 1 and words[-1] in ("s", "d", "h"):
        words = [*(word for word in words if len(word) > 1), words[-1]]
    elif len(words) > 1:
        words = [word for word in words if len(word) > 1]
    named = set(map(unit_named, words))
    return next((unit for unit in TIME_UNITS if unit in named), None)


def split_unit(cell: str) -> tuple[str, str]:
    """The numeral and the unit of a cell such as "44 mm". The unit is as written if unknown, and "" if none."""
    found = _QUANTITY.fullmatch(cell)
    if found is None or re.fullmatch(r"[eE][+-]?\d+", found[2]):
        return cell, ""
    return found[1], unit_named(found[2]) or found[2]


def is_known(unit: str) -> bool:
    """Whether a unit can be converted."""
    return any(unit in sizes for sizes in _DIMENSIONS)


def ratio(unit: str, wanted: str) -> float | None:
    """How many of `wanted` make one `unit`; None if they measure different things."""
    if unit == wanted:
        return 1.0
    return next((sizes[unit] / sizes[wanted] for sizes in _DIMENSIONS if unit in sizes and wanted in sizes), None)
