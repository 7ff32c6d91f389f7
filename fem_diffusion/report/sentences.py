"""A fit's estimates in sentences, with which the report opens."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fem_diffusion.text import figure, levels

Row = Mapping[str, Any]
_MOST_LISTED = 4
"""Of more levels than this, a sentence gives the least and the greatest."""


def _value(row: Row, unit: str, shown: Callable[[float], str]) -> str:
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
    return f"{text} for {levels(row['where'])}" if row["where"] else text


def _values(rows: Sequence[Row], unit: str, shown: Callable[[float], str]) -> str:
    if len(rows) <= _MOST_LISTED:
        return "; ".join(_value(row, unit, shown) for row in rows)
    known = [row for row in rows if all(row[key] is not None for key in ("estimate", "lower", "upper"))]
    if len(known) < 2:
        return f"poorly determined at its {len(rows):,} levels"
    least, greatest = (_value(pick(known, key=lambda row: row["estimate"]), unit, shown) for pick in (min, max))
    rest = f", with {len(rows) - len(known):,} levels not determined" if len(known) < len(rows) else ""
    return f"from {least} up to {greatest}{rest}"


def _inverse(row: Row) -> Row:
    pairs = (("estimate", "estimate"), ("lower", "upper"), ("upper", "lower"))
    return {"where": row["where"], **{new: 1 / row[old] if row[old] else None for new, old in pairs}}


def _number(value: float) -> str:
    return figure(value, 3)


def _percent(value: float) -> str:
    return f"{figure(100 * value, 3 if value > 0.99 else 2)}%"


def sentences(rows: Sequence[Row], time: str, reference: str) -> list[tuple[str, str]]:
    """For each kind of estimate among `rows`, the start of a sentence and the values that end it."""
    openings = {
        "D": ("The diffusion coefficient, D, is", f" m²/{time}", _number),
        "lifetime": ("An animal’s mean remaining lifetime is", f" {time}s", _number),
        "displacement": ("On uniform ground, its mean distance from release to death would be", " m", _number),
        "k": (f"At an edge, the density in “{reference}” over that on the other side, 1/k, is", "", _number),
        "drift_x": ("The drift towards the east is", f" m/{time}", _number),
        "drift_y": ("The drift towards the north is", f" m/{time}", _number),
        "p": ("The chance that a search of unit effort finds an animal in its site is", "", _percent),
        "rate": ("An open trap’s rate of catching an animal in its site is", f" per {time}", _number),
        "share": ("The share of the marked animals in each unseen class is", "", _percent),
        "signal": ("The share of the groups’ variance that follows their correlation is", "", _percent),
    }
    for name in (row["parameter"] for row in rows if row["parameter"].startswith("sd(")):
        scale = {"p": "logit ", "share": "logit ", "drift_x": "", "drift_y": ""}.get(name[3:-1], "log ")
        openings[name] = (f"The standard deviation of {scale}{name[3:-1]} among groups is", "", _number)
    found = []
    for name, (opening, unit, shown) in openings.items():
        if own := [_inverse(row) if name == "k" else row for row in rows if row["parameter"] == name]:
            found.append((opening, _values(own, unit, shown)))
    return found
