"""Answers that no question took: any key of the study file may be set so, and any other id is refused."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.notes import Mend
from fem_diffusion.readers.draft.mends import LEAVE, SKIP
from fem_diffusion.readers.draft.plan import DATA_PARTS, LANDSCAPE_PARTS, Plan
from fem_diffusion.readers.draft.questions import NONE
from fem_diffusion.readers.field.spec import read_spec
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps import distances, options, radial, sections, streams, tracks

_OWN_IDS = (
    "fieldwork",
    "kept",
    "problem",
    "patch",
    "stream.places",
    "stream.sections",
    "sites.centre",
    *LANDSCAPE_PARTS,
    *DATA_PARTS,
)
"""The questions whose answers are no value of a key with their name."""
_WORDS = (NONE, LEAVE, SKIP, "ignore", "all", "coordinates")
"""Choices that mean something only to their question."""
_LANDSCAPE_KEYS = {
    "": options.KEYS,
    "sites": (*options.SITE_KEYS, *sections.KEYS, *distances.KEYS, *radial.KEYS),
    "habitats": options.HABITAT_KEYS,
    "stream": streams.KEYS,
    "tracks": tracks.KEYS,
}
_ID = re.compile(r"(?:(?P<part>[a-z]+)(?P<number>[1-9]\d{0,3})?\.)?(?P<key>[a-z_]+)")


def set_extra_keys(plan: Plan, tables: Mapping[str, Any]) -> Mapping[str, Any]:
    """The tables with each key that an answer names, and that no question has asked for."""
    interview = plan.interview
    for id, answer in interview.given.items():
        if id not in interview.asked and answer not in _WORDS and (mend := key_setting(plan, id, answer, tables)):
            tables = mend.applied(tables)
            interview.answered[id] = answer
    return tables


def key_setting(plan: Plan, id: str, answer: str, tables: Mapping[str, Any]) -> Mend | None:
    """The change that sets a key. None if the id is no key of this study, or the key does not take the value."""
    mend = _as_mend(plan, id, answer, tables) if _is_key(id) else None
    return None if mend is None or _refusals(mend.applied(tables), tables) else mend


def unneeded_answers(plan: Plan, tables: Mapping[str, Any]) -> list[str]:
    """The ids of the answers that changed nothing. An id that no study has, or a value that no key takes, stops."""
    interview = plan.interview
    unneeded = [id for id in interview.given if id not in interview.answered]
    problems = []
    for id in unneeded:
        plain_id = re.sub(r"\.\d+$", "", id).replace(".bad_rows", ".skip_rows")
        answer = interview.given[id]
        if plain_id not in _OWN_IDS and not _is_key(plain_id):
            problems.append(f"There is no question '{id}'. {suggest(id, dict.fromkeys(interview.asked))}")
        elif _is_key(id) and answer not in _WORDS and (mend := _as_mend(plan, id, answer, tables, strict=True)):
            refusals = _refusals(mend.applied(tables), tables)
            problems += [f"The question '{id}' cannot be answered with '{answer}'{refusal}" for refusal in refusals]
    if problems:
        raise InputError(*problems)
    return unneeded


def _data_problems(data: Any) -> list[str]:
    study = Keys({"data": data}, None, path="", source="", problems=[])
    read_spec(study)
    return study.problems


def _refusals(changed: Mapping[str, Any], tables: Mapping[str, Any]) -> list[str]:
    """What the check of the keys under `[data]` says against a change."""
    before = _data_problems(tables["data"])
    return [problem for problem in _data_problems(changed["data"]) if problem not in before]


def _knows(data: Mapping[str, Any]) -> bool:
    return not any("unknown key" in problem for problem in _data_problems(data))


def _is_role(part: str, key: str) -> bool:
    entry = {"file": "any", "columns": {key: "any"}}
    return key == "along" or _knows({part: entry}) or _knows({"releases": "any", part: entry})


def _is_key(id: str) -> bool:
    """Whether an id is a key of the study file, or a role in one of its tables."""
    if id in _OWN_IDS or not (parts := _ID.fullmatch(id)):
        return False
    part = parts["part"] or ""
    key = parts["key"]
    if part in DATA_PARTS:
        return _is_role(part, key) or _knows({part: {"file": "any", key: 1}})
    return key in _LANDSCAPE_KEYS.get(part, ()) or (not part and _knows({key: 1}))


def _as_mend(plan: Plan, id: str, answer: str, tables: Mapping[str, Any], *, strict: bool = False) -> Mend | None:
    """The change that an answer stands for. None if the study has no such file, or (unless `strict`) column."""
    parts = _ID.fullmatch(id)
    assert parts is not None
    part = parts["part"]
    key = parts["key"]
    if part is None:
        return Mend(id, {f"{'landscape' if key in options.KEYS else 'data'}.{key}": _value(answer)})
    section = "data" if part in DATA_PARTS else "landscape"
    entries = plan.parts.get(part, [])
    number = int(parts["number"] or 1)
    if number > len(entries) and not (part == "stream" and part in plan.landscape):
        return None
    path = f"{section}.{part}" + (f"[{number}]" if isinstance(tables[section][part], list) else "")
    if section == "landscape" or not _is_role(part, key):
        return Mend(id, {f"{path}.{key}": _value(answer)})
    table = entries[number - 1].item.contents.table
    titles = [answer] if answer in table.frame else answer.split("+")
    if not strict and not all(map(table.find, titles)):
        return None
    columns = [table.column(title, mend=f"Correct the answer to '{id}'.") for title in titles]
    return Mend(id, {f"{path}.columns": {key: columns if columns[1:] else columns[0]}})


def _value(answer: str) -> Any:
    """A number, flag, list or table as TOML spells it; anything else is text."""
    try:
        (value,) = tomllib.loads(f"value = {answer}").values()
    except (ValueError, RecursionError):
        return answer
    return value if isinstance(value, str | int | float | list | dict) else answer
