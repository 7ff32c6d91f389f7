"""A plan as the commented lines of a study file."""

from collections.abc import Sequence
from typing import Any

from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.draft.ground import raster_name
from fem_diffusion.readers.draft.plan import Choice, Plan
from fem_diffusion.readers.findings import quoted

_REMARKS = {
    "background": "the habitat of unmapped ground",
    "patch": "the habitat of the sites",
    "margin": "how far the map reaches beyond the sites: farther than most animals travel",
    "searches": "or a table of time, site and optionally effort",
    "traps": "or a table of site, start and end",
    "position_error": "the standard deviation of a position, in metres",
}
_RULES = """
# Rules for awkward records. `check` says when one is needed.
# dayfirst = true         # for dates such as 01/06/2021
# unsearched = "add"      # a capture at a site that was not searched then: "add" the search, or "drop" the capture
# unknown_sites = "drop"  # rows at sites that the map does not have
# unmarked = "drop"       # rows with no animal's id
# repeats = "first"       # an animal at two sites on one day: "first", "last" or "error"
# conflicts = "first"     # an animal with two values of a covariate: "first", "commonest", "missing" or "error\""""
_MODEL = """
# Each parameter takes a formula such as "~ habitat + sex", or a number that fixes it.
# Add further [models.NAME] tables to compare models.
[models.basic]
D = {D:<13}# diffusion, in m² a day (or a unit of your own time)
mu = "~ 1"       # mortality
k = {k:<13}# preference for each habitat at its edges"""


def study_text(plan: Plan, problems: Sequence[str] = ()) -> str:
    """The whole study file, headed by the guesses and by what stops it from loading."""
    lines = [toml.comment("A study for fem-diffusion. Paths are relative to this file, and lengths are metres.")]
    lines += [toml.comment(f"Confirm {doubt}.") for doubt in plan.doubts]
    lines += [toml.comment(f"NEEDED: {problem}") for problem in problems]
    if not is_closed(plan):
        lines += _landscape(plan)
    lines += [*_data(plan), *_model(plan), ""]
    lines += [toml.comment(f"Not used: {name}") for name in plan.unused_names]
    return "\n".join(lines).rstrip() + "\n"


def is_closed(plan: Plan) -> bool:
    """Whether the captures are histories with no places, so that the study needs no landscape."""
    captures = plan.first("captures")
    return plan.parts.keys().isdisjoint(("sites", "habitats")) and bool(captures and captures.item.kind == "mark")


def _part(key: str, choices: list[Choice]) -> list[str]:
    if len(choices) == 1:
        return [toml.line(key, choices[0].entry)]
    return [f"{key} = [", *(f"  {toml.value(choice.entry)}," for choice in choices), "]"]


def _together(key: str, choices: list[Choice]) -> str:
    """Files that share the keys of the first."""
    files = [choice.item.keys["file"] for choice in choices]
    return toml.line(key, toml.entry(choices[0].item.keys | choices[0].keys | ({"file": files} if files[1:] else {})))


def _keys(keys: dict[str, Any]) -> list[str]:
    return [toml.line(key, value, _REMARKS.get(key, "")) for key, value in keys.items()]


def _needed(plan: Plan, *keys: str) -> list[str]:
    return [toml.comment(f"{key} = {plan.needed[key]}") for key in keys if key in plan.needed]


def _landscape(plan: Plan) -> list[str]:
    lines = ["", "[landscape]"]
    sites = plan.first("sites")
    keys = dict(plan.landscape)
    along = sites is not None and sites.item.kind == "sections"
    if habitats := plan.parts.get("habitats"):
        lines += _part("habitats", habitats)
        column = habitats[0].keys.get("column", "habitat")
        if column in habitats[0].item.frame:
            lines.append(toml.comment(f"Its classes: {quoted(filter(None, habitats[0].item.frame[column]), 15)}"))
        lines.append('# classes = { wood = ["oak", "pine"], other = "*" }  # merge classes into a few habitats')
        lines.append('# barriers = ["water"]  # ground that the animals never enter')
    elif not along:
        lines.append('# habitats = "map.gpkg"  # polygons or a raster of habitats')
    lines += [_together(key, plan.parts[key]) for key in ("sites", "tracks", "stream") if key in plan.parts]
    if "stream" in plan.parts:
        keys.pop("stream", None)
    if "rasters" in plan.parts:
        keys["rasters"] = {raster_name(choice.item): choice.entry for choice in plan.parts["rasters"]}
    lines += [*_needed(plan, "sites", "crs"), *_keys(keys)]
    if along:
        example = toml.value({**plan.landscape.get("stream", {}), "beyond": 500})
        onward = f"# stream = {example}  # if it goes on, unsearched, for so many metres beyond each end"
        return lines if "stream" in plan.parts else [*lines, onward]
    if "background" not in keys and habitats:
        lines += [f"# {line}" for line in _keys({"background": "matrix", "margin": 1000})]
    if "patch" not in keys and habitats and sites:
        lines.append('# patch = "meadow"  # paints the sites as this habitat, if they are patches that the map lacks')
    if sites and sites.item.likely_crs is None and sites.item.kind != "distances":
        lines.append('# crs = "EPSG:3067"  # the system of files that state none; "local" for a grid of your own')
    return [
        *lines,
        '# boundary = "absorbing"  # animals that reach the edge of the map leave; by default they turn back',
    ]


def _data(plan: Plan) -> list[str]:
    lines = ["", "[data]"]
    for key in ("captures", "releases", "searches", "traps", "encounters", "activity", "covariates"):
        lines += _part(key, plan.parts[key]) if key in plan.parts else _needed(plan, key)
    lines += _keys(plan.data)
    given = plan.parts.keys() | plan.data.keys()
    if "tracks" in given:
        lines.append("# position_error = 5  # metres; with it, moves within a strip are used too")
    elif given.isdisjoint(("traps", "searches")) or plan.data.get("searches") == "all":
        lines.append('# traps = "all"  # in place of searches, if the sites are traps that stay open between checks')
    if "activity" not in given:
        lines.append('# activity = "weather.csv"  # time, and the share of each day that is fit for movement')
    return [*lines, _RULES]


def _model(plan: Plan) -> list[str]:
    patchy = "habitats" in plan.parts or plan.landscape.get("background") == "matrix"
    lines = [_MODEL.format(D="1000" if is_closed(plan) else '"~ 1"', k='"~ habitat"' if patchy else '"~ 1"')]
    given = plan.parts.keys() | plan.data.keys()
    if "searches" in given or "traps" not in given:
        lines.append('p = "~ 1"        # the chance of being caught in one search')
    if "traps" in given:
        lines.append('# rate = "~ 1"   # the rate at which an open trap catches the animals in it')
    return lines
