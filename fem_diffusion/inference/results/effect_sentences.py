"""What the covariates do, in plain sentences."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from fem_diffusion.results.estimates import unit
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.parameters import facts
from fem_diffusion.study.parcels import IN_SITE
from fem_diffusion.text import figure

Row = Mapping[str, Any]
_MOST_LISTED = 4
"""Of more comparisons than this, one sentence gives the least and the greatest."""
_ODDS_OF = {"p": "the odds of capture are", "share": "the odds of the class against class 1 are"}


def sentences(ratios: Sequence[Row], time_unit: str) -> list[str]:
    """From the rows of `Effects.ratios`."""
    found = []
    for _, alike in groupby(ratios, lambda row: (row["parameter"], row["covariate"], row["where"])):
        rows = list(alike)
        known = sorted((row for row in rows if row["estimate"] is not None), key=lambda row: row["estimate"])
        if len(rows) <= _MOST_LISTED or len(known) < 2:
            found += [_one(row, time_unit) for row in rows[:_MOST_LISTED]]
        else:
            found.append(_range(known[0], known[-1], len(rows) + 1, time_unit))
    return [sentence[0].upper() + sentence[1:] for sentence in found]


def _subject(row: Row) -> str:
    parameter = row["parameter"]
    return _ODDS_OF.get(parameter, f"the {facts(parameter).meaning.lower()}, {parameter}, is")


def _level(covariate: str, value: Any) -> str:
    """A level as it follows "for"."""
    if covariate == IN_SITE:
        return "ground inside the sites" if value else "ground outside them"
    if covariate == CLASS or not isinstance(value, str):
        return f"{covariate} {_number(value)}"
    return f"{covariate} “{value}”"


def _number(value: Any) -> str:
    if isinstance(value, float):
        return (
            f"{value:.0f}" if value.is_integer() and abs(value) < 1e6 else figure(value, 3 if abs(value) < 100 else 4)
        )
    return str(value)


def _among(row: Row) -> str:
    levels = " and ".join(_level(name, value) for name, value in row["where"].items())
    return f"with {levels}, " if levels else ""


def _amount(row: Row, time_unit: str) -> str:
    """Such as "2.3 (1.5 to 3.4) times as high". Where one limit is missing, only the other means anything."""
    lower = row["lower"]
    upper = row["upper"]
    if lower is None or upper is None:
        number = f"below {figure(upper, 3)}" if lower is None else f"above {figure(lower, 3)}"
    else:
        number = f"{figure(row['estimate'], 3)} ({figure(lower, 3)} to {figure(upper, 3)})"
    return (
        f"{number} {unit(row['parameter'], time_unit)} higher"
        if row["kind"] == "difference"
        else f"{number} times as high"
    )


def _one(row: Row, time_unit: str) -> str:
    covariate = row["covariate"]
    if row["has_levels"]:
        own = f"for {_level(covariate, row['level'])}"
        versus = f"for {_level(covariate, row['versus'])}"
    elif covariate == "time":
        own = f"on {_day(row['level'])}"
        versus = f"on {_day(row['versus'])}"
    else:
        own = f"where {covariate} is {_number(row['level'])}"
        versus = f"where it is {_number(row['versus'])}"
    if row["lower"] is None and row["upper"] is None:
        return f"{_among(row)}the data do not say whether {_subject(row)} higher {own} than {versus}."
    nil = 0.0 if row["kind"] == "difference" else 1.0
    unclear = (row["lower"] is None or row["lower"] <= nil) and (row["upper"] is None or row["upper"] >= nil)
    than = "than" if row["kind"] == "difference" else "as"
    ending = ", which may be chance." if unclear else "."
    return f"{_among(row)}{_subject(row)} {_amount(row, time_unit)} {own} {than} {versus}{ending}"


def _day(label: Any) -> str:
    return label if isinstance(label, str) else f"day {label:g}"


def _range(least: Row, greatest: Row, count: int, time_unit: str) -> str:
    covariate = least["covariate"]
    times = "" if least["kind"] == "difference" else " times"
    ends = [f"{figure(row['estimate'], 3)}{times} for {_level(covariate, row['level'])}" for row in (least, greatest)]
    scale = f" The differences are in {unit(least['parameter'], time_unit)}." if least["kind"] == "difference" else ""
    return (
        f"{_among(least)}{_subject(least)} estimated for {count} levels of {covariate}. Against "
        f"{_level(covariate, least['versus'])}, they run from {ends[0]} to {ends[1]}.{scale}"
    )
