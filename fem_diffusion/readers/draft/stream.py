"""The questions about a stream or verge: from section numbers, from metres along it, or from a table of sections."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.draft.contents import Column
from fem_diffusion.readers.draft.guesses import Guess
from fem_diffusion.readers.draft.plan import Entry, Needed, Plan
from fem_diffusion.readers.draft.questions import METRES, NONE, Free, Question, as_number, rounded
from fem_diffusion.readers.maps import sections
from fem_diffusion.readers.maps.streams import split_number
from fem_diffusion.readers.tables.cells import fold, number
from fem_diffusion.readers.tables.units import LENGTH_UNITS, unit_of

_STAYS_NEAR = 0.5
"""Places along a line vary within an animal by less than this share of their whole variance. Body size, or sites
that are numbered in no order, vary more."""
_MOST_SECTIONS = 150
"""The sections on offer for metres along a stream. More would show shorter moves, and fit more slowly."""
_RANGE = re.compile(r"(-?\d{1,9}) ?(?:to|-|:) ?(-?\d{1,9})")
_BEYOND = Free("a number of metres", lambda text: number(text) >= 0)


def _numbers(column: Column) -> pd.Series | None:
    """A column's numbers, also where all of them follow the same letters, as in S1, S2."""
    if column.numbers is not None:
        return column.numbers
    parts = {cell: part for cell in column.cells.unique() if (part := split_number(cell))}
    if len(parts) < len(column.values) or len({letters for letters, _ in parts.values()}) != 1:
        return None
    return column.cells.map({cell: count for cell, (_, count) in parts.items()}).dropna().astype(float)


def along_columns(captures: Guess) -> list[str]:
    """The columns that could be places along a line, the likeliest first. An animal tends to stay near its own."""
    mark = captures.mark if captures.is_marked else None
    ranks = {}
    for column in captures.contents.others([mark.title] if mark else []):
        places = _numbers(column)
        if places is None or len(column.values) < 3 or column.is_serial:
            continue
        share = 1.0
        if mark is not None:
            share = places.groupby(mark.cells).var().mean() / places.var()
        if 0 < share < _STAYS_NEAR or column.hints_at("site"):
            ranks[column.title] = (not column.hints_at("site"), share)
    return sorted(ranks, key=ranks.__getitem__)


def ask_stream(plan: Plan, entry: Entry) -> None:
    """Which column of the captures says where along the stream, and the stream's measures."""
    text = "Which column of {file} says where along the stream: the section's number, or the metres?"
    answer = plan.ask_columns(entry, "site", text, along_columns(plan.guesses[entry.item])[:1], sure=False)
    if not answer:
        plan.lacking["sites"] = f"a column of {entry.item.name} with section numbers or metres along the stream"
        return
    column = entry.item.contents.columns[answer[0]]
    if _numbers(column) is None:
        raise InputError(
            f"{entry.item.name}: '{column.title}' holds neither metres nor numbered sections. Choose another column "
            f"for '{entry.id}.site', or give a table of the sections' ids and lengths as the sites."
        )
    first, *_ = plan.parts["captures"]
    in_metres = _ask_if_metres(plan, entry, column) if entry is first else "along" in first.roles
    entry.name_columns("along" if in_metres else "site", [column.title])
    if entry is not first:
        return
    keys = _by_metres(plan, column) if in_metres else _by_numbers(plan, column)
    if line := _ask_line(plan):  # The line has its own length and ends.
        line.keys |= {key: value for key, value in keys.items() if key in ("section", "first")}
        line.keys |= {} if _has_width(line) else {"width": _ask_width(plan, None)}
        return
    length = 0 if isinstance(keys["length"], Needed) else keys["length"]
    plan.landscape["stream"] = {"width": _ask_width(plan, None), **keys, "beyond": _ask_beyond(plan, length)}


def _ask_line(plan: Plan, *, likely: bool = False) -> Entry | None:
    """The file of the stream's line, if it is to follow one."""
    lines = [item for item in plan.unused if item.kind == "lines"]
    text = "Which file holds the stream's line? Sections are measured from its first point."
    guess = lines[:1] if likely and lines else NONE
    chosen = plan.ask_files("stream", text, lines, guess, {NONE: "take the stream as straight"}, sure=not lines)
    return None if isinstance(chosen, str) else plan.add("stream", chosen[0])


def _has_width(line: Entry) -> bool:
    return "width" in map(fold, line.item.frame)


def _places(plan: Plan, column: Column) -> np.ndarray:
    """The distinct numbers of this column in all the files of captures."""
    columns = [entry.item.contents.columns.get(column.title) for entry in plan.parts["captures"]]
    return np.unique(pd.concat([_numbers(each) for each in columns if each is not None]))


def _ask_if_metres(plan: Plan, entry: Entry, column: Column) -> bool:
    places = _places(plan, column)
    has_few_gaps = len(places) > (places[-1] - places[0]) / 3 and not (places % 1).any()
    are_sections = column.numbers is None or (has_few_gaps and unit_of(column.title) is None)
    choices = {"sections": "the numbers of sections of equal length", "metres": "distances along the stream"}
    text = f"What does '{column.title}' hold? It runs from {places[0]:g} to {places[-1]:g}."
    default = "sections" if are_sections else "metres"
    question = Question("stream.places", text, choices, default, sure=column.numbers is None)
    return plan.interview.ask(question) == "metres"


def _by_numbers(plan: Plan, column: Column) -> dict[str, Any]:
    """The keys of a stream of numbered sections."""
    first, last = _ask_range(plan, _places(plan, column))
    count = last - first + 1
    choices = dict.fromkeys(["10", "20", "50"], "")
    answer = plan.interview.ask(
        Question("stream.section", "How long is each section, in metres?", choices, None, METRES)
    )
    keys: dict[str, Any] = {"section": Needed(20), "length": Needed(20 * count)}
    if answer is not None:
        keys = {"section": as_number(answer), "length": round(count * as_number(answer), 6)}
    letters = "" if column.numbers is not None else (split_number(column.cells.iloc[0]) or ("", 0))[0]
    if letters or first != 1:
        keys["first"] = f"{letters}{first}" if letters else first
    return keys


def _ask_range(plan: Plan, numbers: np.ndarray) -> tuple[int, int]:
    """The first and the last section. Those at the ends may have caught nothing."""
    lowest = math.floor(numbers[0])
    highest = math.ceil(numbers[-1])
    caught = f"{lowest} to {highest}"
    guess = f"1 to {highest}" if 1 < lowest <= highest / 2 else caught

    def ends(answer: str) -> list[int]:
        parts = _RANGE.fullmatch(answer)
        return [int(end) for end in parts.groups()] if parts else []

    def holds_captures(answer: str) -> bool:
        return bool(ends(answer)) and ends(answer)[0] <= lowest and highest <= ends(answer)[1]

    text = f"Which sections were searched? Those with a capture run from {caught}."
    free = Free("a wider range", holds_captures)
    answer = plan.interview.ask(Question("stream.sections", text, dict.fromkeys([guess, caught], ""), guess, free))
    first, last = ends(answer or guess)
    return first, last


def _by_metres(plan: Plan, column: Column) -> dict[str, Any]:
    """The keys of a stream whose sections reach from the first capture to the last."""
    places = _places(plan, column) * LENGTH_UNITS.get(unit_of(column.title) or "m", 1.0)
    usual_step = float(np.median(np.diff(places))) if len(places) > 1 else 1.0
    least = max(usual_step, (places[-1] - places[0]) / _MOST_SECTIONS)
    guess = next((str(step) for step in (1, 2, 5, 10, 20, 50, 100) if step >= least - 1e-9), rounded(least))
    text = (
        "Into sections of how many metres shall the stream be cut? Moves within one are not seen. All of it, from "
        f"{places[0]:g} to {places[-1]:g} m, counts as searched."
    )
    section = as_number(plan.interview.ask(Question("stream.section", text, {guess: ""}, guess, METRES)) or guess)
    first = math.floor(places[0] / section)
    count = math.floor(places[-1] / section) - first + 1
    return {"section": section, "start": round(first * section, 6), "length": round(count * section, 6)}


def _ask_width(plan: Plan, placeholder: str | None) -> float | Needed:
    choices = dict.fromkeys(["1", "3", "10"], "")
    answer = plan.interview.ask(
        Question("stream.width", "How wide is the stream, in metres?", choices, placeholder, METRES)
    )
    return Needed(3) if answer is None else as_number(answer)


def _ask_beyond(plan: Plan, length: float) -> float:
    guess = rounded(max(500, length / 3))
    text = "How far does the stream go on, unsearched, beyond each end? Give more metres than most animals travel."
    choices = {guess: "metres", "0": "it stops, as at a weir: animals that pass the ends count as dead"}
    return as_number(plan.interview.ask(Question("stream.beyond", text, choices, guess, _BEYOND)) or guess)


def ask_section_table(plan: Plan, sites: Entry) -> None:
    """The line and the width of a stream whose sections have a table of their own."""
    line = _ask_line(plan, likely=True)
    keys = {} if line is None else line.keys
    if not (line and _has_width(line)) and not sections.measure_column(sites.item.contents.table, "width"):
        keys["width"] = _ask_width(plan, "3")
    if line is None:
        plan.landscape["stream"] = keys | {"beyond": _ask_beyond(plan, 0)}
