"""A fit's estimates in sentences, with which the report opens."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.parameters import link_of
from fem_diffusion.study.parcels import IN_SITE
from fem_diffusion.text import figure

Row = Mapping[str, Any]
Sentence = list[tuple[str, bool]]
"""Its pieces, each with whether it is a number to stress."""
_MOST_LISTED = 4
"""Of more levels than this, a sentence gives the least and the greatest."""


def in_words(where: Mapping[str, Any]) -> str:
    """Covariates as they end a sentence, such as "for class 1 and sex “male”, on 2020-05-16"."""
    levels = []
    numbers = []
    day = ""
    for name, value in where.items():
        if name == "time":
            day = f"on {value}" if isinstance(value, str) else f"at time {value:g}"
        elif name == IN_SITE:
            levels.append(f"ground {'inside' if value else 'outside'} the sites")
        elif isinstance(value, str):
            levels.append(f"{name} {value}" if name == CLASS else f"{name} “{value}”")
        elif value is not None and value == value:  # an average site's attribute has no value
            numbers.append(f"{name} is {figure(value, 3)}")
    parts = ["for " + " and ".join(levels) if levels else "", "where " + " and ".join(numbers) if numbers else "", day]
    return ", ".join(filter(None, parts))


def _value(row: Row, unit: str, shown: Callable[[float], str]) -> Sentence:
    """An estimate with its interval. Where one limit is missing, only the other means anything."""
    lower = row["lower"]
    upper = row["upper"]
    if lower is None and upper is None:
        text = "not determined"
    elif lower is None or upper is None:
        text = f"below {shown(upper)}{unit}" if lower is None else f"above {shown(lower)}{unit}"
    elif row["estimate"] is None:
        text = f"between {shown(lower)} and {shown(upper)}{unit}"
    else:
        text = f"{shown(row['estimate'])}{unit} ({shown(lower)} to {shown(upper)})"
    words = in_words(row["where"])
    return [(text, True), (f" {words}" if words else "", False)]


def _values(rows: Sequence[Row], unit: str, shown: Callable[[float], str]) -> Sentence:
    if len(rows) <= _MOST_LISTED:
        return [piece for row in rows for piece in (("; ", False), *_value(row, unit, shown))][1:]
    known = [row for row in rows if all(row[key] is not None for key in ("estimate", "lower", "upper"))]
    if len(known) < 2:
        return [(f"poorly determined at its {len(rows):,} levels", True)]
    least, greatest = (_value(pick(known, key=lambda row: row["estimate"]), unit, shown) for pick in (min, max))
    rest = f", with {len(rows) - len(known):,} levels not determined" if len(known) < len(rows) else ""
    return [("from ", False), *least, (" up to ", False), *greatest, (rest, False)]


def _inverse(row: Row) -> Row:
    pairs = (("estimate", "estimate"), ("lower", "upper"), ("upper", "lower"))
    return {"where": row["where"], **{new: 1 / row[old] if row[old] else None for new, old in pairs}}


def _number(value: float) -> str:
    return figure(value, 3)


def _percent(value: float) -> str:
    return f"{figure(100 * value, 3 if value > 0.99 else 2)}%"


def _spread(row: Row) -> Sentence:
    name = row["parameter"][3:-1]
    scale = {"log": "log ", "logit": "logit ", "identity": ""}[link_of(name)]
    group = row["where"]["group"]
    among = {"individual": "animals", "site": "sites", "time": "days"}.get(group, f"the levels of {group}")
    opening = f"Among {among}, the standard deviation of {scale}{name} is "
    return [(opening, False), *_value({**row, "where": {}}, "", _number), (".", False)]


def sentences(rows: Sequence[Row], time: str, reference: str, *, in_stream: bool = False) -> list[Sentence]:
    """One for each kind of estimate among `rows`."""
    ground = "Along a uniform stream" if in_stream else "On uniform ground"
    openings = {
        "D": ("The diffusion coefficient, D, is", f" m²/{time}", _number),
        "lifetime": ("An animal’s mean remaining lifetime is", f" {time}s", _number),
        "displacement": (f"{ground}, its mean distance from release to death would be", " m", _number),
        "homing": ("The rate at which it flies back to the place of its first capture is", f" per {time}", _number),
        "roaming": (f"{ground}, its mean distance from that place would be", " m", _number),
        "k": (f"At an edge, the density in “{reference}” over that on the other side, 1/k, is", "", _number),
        "drift_x": ("The drift towards the east is", f" m/{time}", _number),
        "drift_y": ("The drift towards the north is", f" m/{time}", _number),
        "p": ("The chance that a search of unit effort finds an animal in its site is", "", _percent),
        "rate": ("An open trap’s rate of catching an animal in its site is", f" per {time}", _number),
        "share": ("The share of the marked animals in each unseen class is", "", _percent),
        "signal": ("The share of the groups’ variance that follows their correlation is", "", _percent),
    }
    found = []
    for name, (opening, unit, shown) in openings.items():
        if own := [_inverse(row) if name == "k" else row for row in rows if row["parameter"] == name]:
            found.append([(f"{opening} ", False), *_values(own, unit, shown), (".", False)])
    return found + [_spread(row) for row in rows if row["parameter"].startswith("sd(")]
