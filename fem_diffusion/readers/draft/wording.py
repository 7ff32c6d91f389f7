"""The commented lines of a study file, and the checksum by which `init` knows a draft that nobody has edited."""

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_diffusion import limits
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.draft.plan import Plan
from fem_diffusion.readers.draft.trial import filled
from fem_diffusion.readers.findings import quoted

_REMARKS = {
    "background": "the habitat of unmapped ground",
    "patch": "the habitat of the sites",
    "margin": "how far the map reaches beyond the sites: farther than most animals travel",
    "position_error": "the standard deviation of a position, in metres",
}
_ASSUMED = {"searches": "or a table of time, site and optionally effort", "traps": "or a table of site, start and end"}
_EXAMPLES = {"sites": '{ file = "sites.csv", radius = 30 }', "captures": '"captures.csv"'}
_MODEL = """
# Each parameter takes a formula such as "~ habitat + sex", or a number that fixes it.
# Add further [models.NAME] tables to compare models.
[models.basic]
D = {D:<13}# diffusion, in m² a day (or a unit of your own time)
mu = "~ 1"       # mortality
k = {k:<13}# preference for each habitat at its edges"""
_SEAL = "\n# Until this file is edited, `init` may replace it with one for other answers. Checksum: "


def study_text(plan: Plan, tables: Mapping[str, Any], guesses: Sequence[str], problems: Sequence[str]) -> str:
    """The whole study file, headed by the guesses and by what stops it from loading."""
    tables = filled(tables, marked=True)
    lines = [toml.comment("A study for fem-diffusion. Paths are relative to this file, and lengths are metres.")]
    lines += [toml.comment(f"Confirm {guess}") for guess in guesses]
    lines += [toml.comment(f"NEEDED: {problem}") for problem in problems]
    if "landscape" in tables or "sites" in plan.lacking:
        lines += ["", "[landscape]", *_keys(tables.get("landscape", {})), *_lacking(plan, "sites"), *_map_hints(plan)]
    lines += ["", "[data]", *_keys(tables["data"]), *_lacking(plan, "captures")]
    lines += _model(plan, tables)
    if plan.unused_names:
        lines += ["", *(toml.comment(f"Not used: {name}") for name in plan.unused_names)]
    body = "\n".join(lines) + "\n"
    return f"{body}{_SEAL}{_checksum(body)}\n"


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode(errors='replace')):08x}"


def is_unedited(path: Path) -> bool:
    """Whether a file is just as `init` wrote it."""
    try:
        if path.is_symlink() or not path.is_file() or path.stat().st_size > limits.STUDY_FILE_BYTES:
            return False
        body, _, checksum = path.read_text("utf-8").rpartition(_SEAL)
    except (OSError, UnicodeError):
        return False
    return checksum.strip() == _checksum(body)


def _keys(keys: Mapping[str, Any]) -> list[str]:
    lines = []
    for key, value in keys.items():
        if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            lines += [f"{toml.key(key)} = [", *(f"  {toml.value(item)}," for item in value), "]"]
        else:
            lines.append(toml.line(key, value, (_ASSUMED if value == "all" else _REMARKS).get(key, "")))
    return lines


def _lacking(plan: Plan, part: str) -> list[str]:
    return [toml.comment(f"{part} = {_EXAMPLES[part]}  # NEEDED: {plan.lacking[part]}")] if part in plan.lacking else []


def _map_hints(plan: Plan) -> list[str]:
    habitats = plan.first("habitats")
    if habitats is None:
        return []
    column = habitats.item.contents.columns.get(habitats.keys.get("column", "habitat"))
    return [
        *([toml.comment(f"The map's classes: {quoted(column.cells, 15)}")] if column else []),
        '# classes = { wood = ["oak", "pine"], other = "*" }  # merge classes into a few habitats',
        '# barriers = ["water"]  # ground that the animals never enter',
    ]


def _model(plan: Plan, tables: Mapping[str, Any]) -> list[str]:
    is_closed = "landscape" not in tables and "sites" not in plan.lacking  # In one closed site, D has no effect.
    has_edges = "habitats" in plan.parts or tables.get("landscape", {}).get("background") == "matrix"
    lines = [_MODEL.format(D="1000" if is_closed else '"~ 1"', k='"~ habitat"' if has_edges else '"~ 1"')]
    if "searches" in tables["data"] or "traps" not in tables["data"]:
        lines.append('p = "~ 1"        # the chance of being caught in one search')
    if "traps" in tables["data"]:
        lines.append('# rate = "~ 1"   # the rate at which an open trap catches the animals in it')
    return lines
