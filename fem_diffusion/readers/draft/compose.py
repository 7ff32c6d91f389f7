"""Writing the commented study file."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from fem_diffusion.errors import InputError, listing
from fem_diffusion.files import atomic, check_writable
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.draft.choose import Choice, choose
from fem_diffusion.readers.draft.survey import Item, survey
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.maps import placing, systems
from fem_diffusion.readers.maps.sites import size_column
from fem_diffusion.readers.studyfile import load_study

_RULES = """
# Rules for awkward records. `check` says when one is needed.
# dayfirst = true         # for dates such as 01/06/2021
# unsearched = "add"      # a capture at a site that was not searched then: "add" the search, or "drop" the capture
# unknown_sites = "drop"  # rows at sites that the map does not have
# unmarked = "drop"       # rows with no animal's id
# repeats = "first"       # an animal at two sites on one day: "first", "last" or "error"
# conflicts = "first"     # an animal with two values of a covariate: "first", "commonest", "missing" or "error"
"""
_MODEL = """
# Each of D, mu, k and p takes a formula such as "~ habitat + sex", or a number that fixes it.
# Add further [models.NAME] tables to compare models.
[models.basic]
D = {D:<13}# diffusion, in m² a day (or a unit of your own time)
mu = "~ 1"       # mortality
k = {k:<13}# preference for each habitat at its edges
p = "~ 1"        # the chance of being caught in one search
"""


@dataclass(frozen=True)
class Draft:
    """A study file that has been written."""

    path: Path
    used: dict[str, str]
    """The files that each key names."""
    doubts: list[str]
    """The guesses that its user should confirm."""
    problems: tuple[str, ...]
    """What stops it from loading as it stands."""


def draft_study(paths: Sequence[str | os.PathLike[str]], out: str | os.PathLike[str] | None = None) -> Draft:
    """Look at files and folders, and write a commented study file for them.

    By default it is study.toml, in the folder if just one is given. An existing file is never replaced.
    """
    if out is None:
        out = paths[0] if len(paths) == 1 and os.path.isdir(paths[0]) and os.access(paths[0], os.W_OK) else "."
    target = Path(out) / "study.toml" if os.path.isdir(out) else Path(out)
    if os.path.lexists(target):
        raise InputError(f"{target}: already exists, and was left as it is. Choose another name with --out.")
    check_writable(target)
    items = survey([Path(path) for path in paths], target.parent)
    chosen, habitats = choose(items)
    if not chosen and not habitats:
        raise InputError(
            f"{listing(paths)}: found no map, sites or captures. Name your files, or start from a bundled study with "
            "--example.",
            *(item.problem for item in items if item.problem),
        )
    choices = [*chosen.values(), *habitats]
    closed = "sites" not in chosen and not habitats and any(choice.item.kind == "mark" for choice in choices)
    lines = [] if closed else _landscape(chosen.get("sites"), habitats, chosen.get("captures"))
    lines += _data(chosen)
    lines.append(_MODEL.format(D="1000" if closed else '"~ 1"', k='"~ 1"' if closed else '"~ habitat"'))
    lines += _unused([item for item in items if item not in (choice.item for choice in choices)])
    doubts = [doubt for choice in choices for doubt in choice.doubts]
    head = [toml.comment("A study for fem-diffusion. Paths are relative to this file, and lengths are metres.")]
    head += [toml.comment(f"Confirm {doubt}.") for doubt in doubts]
    with atomic(target) as temporary:
        temporary.write_text("\n".join([*head, *lines]).rstrip() + "\n", encoding="utf-8")
    used = {"habitats": listing(choice.item.name for choice in habitats)} if habitats else {}
    return Draft(target, used | {kind: choice.item.name for kind, choice in chosen.items()}, doubts, _problems(target))


def _problems(path: Path) -> tuple[str, ...]:
    try:
        load_study(path)
    except InputError as error:
        return error.problems
    return ()


def _entry(choice: Choice) -> object:
    return toml.entry(choice.item.keys | choice.keys)


def _landscape(sites: Choice | None, habitats: list[Choice], captures: Choice | None) -> list[str]:
    lines = ["", "[landscape]"]
    whole = bool(habitats) and not habitats[0].one_habitat
    if whole:
        table, column = habitats[0].item.table, habitats[0].keys.get("column", "habitat")
        classes = f"its classes: {quoted(filter(None, table.frame[column]), 15)}" if table else "a raster of classes"
        lines.append(toml.line("habitats", _entry(habitats[0]), classes))
        lines.append('# classes = { wood = ["oak", "pine"], other = "*" }  # merge classes into a few habitats')
        lines.append('# barriers = ["water"]  # ground that the animals never enter')
    elif habitats:
        layers = {
            choice.item.keys.get("layer", Path(choice.item.keys["file"]).stem): _entry(choice) for choice in habitats
        }
        lines.append(toml.line("habitats", layers, "one file a habitat"))
    else:
        lines.append('# habitats = "map.gpkg"  # without a map, the sites are the habitat "patch"')
    if sites is None:
        lines.append('# sites = "sites.gpkg"  # NEEDED: the searched areas, as polygons or as points with a radius')
    else:
        _size_points(sites)
        _cut_single_area(sites, captures)
        lines.append(toml.line("sites", _entry(sites)))
    margin = _rounded(max(1000, _extent(sites.item)[0] / 2)) if sites else 1000
    lines.append(("# " if whole else "") + toml.line("background", "matrix", "the habitat of unmapped ground"))
    reach = "how far the map reaches beyond the sites: farther than most animals travel"
    lines.append(("# " if whole else "") + toml.line("margin", margin, reach))
    if sites and sites.item.crs is None:
        lines.append('# crs = "EPSG:3067"  # the system of files that state none; "local" for a grid of your own')
    return [
        *lines,
        '# boundary = "absorbing"  # animals that reach the edge of the map leave; by default they turn back',
    ]


def _extent(item: Item) -> tuple[float, float]:
    """The diagonal of the sites, and the usual distance between neighbours, in metres."""
    centres = shapely.centroid(item.shapes[~shapely.is_missing(item.shapes) & ~shapely.is_empty(item.shapes)])
    bounds = shapely.total_bounds(item.shapes)
    crs = item.crs or (systems.LONLAT if systems.like_degrees(bounds) else None)
    metres = float(np.nan_to_num(systems.stretch(crs, placing.centre(centres)).min(), nan=1.0))
    gaps = shapely.STRtree(centres).query_nearest(centres, return_distance=True, exclusive=True)[1]
    spacing = float(np.median(gaps)) if len(gaps) else np.inf
    return metres * float(np.hypot(*(bounds[2:] - bounds[:2]))), metres * spacing


def _rounded(length: float) -> float:
    rounded = float(f"{length:.2g}")
    return int(rounded) if rounded >= 1 else rounded


def _size_points(sites: Choice) -> None:
    """Give points without a radius or area a radius that keeps neighbours apart."""
    table = sites.item.table
    sized = table and size_column(table)
    if (shapely.get_num_coordinates(sites.item.shapes) == 1).any() and not sized:
        sites.keys["radius"] = _rounded(min(30, _extent(sites.item)[1] / 3))
        sites.doubts.append(
            f"the sites' radius: {sites.keys['radius']} m is a placeholder for the distance within which an animal "
            "can be caught, and the estimates depend on it"
        )


def _cut_single_area(sites: Choice, captures: Choice | None) -> None:
    """Cut one searched area into cells, or no move could be seen. Captures in it must then have coordinates."""
    one_area = len(sites.item.shapes) == 1 and shapely.area(sites.item.shapes).all()
    if one_area and captures and captures.item.kind in ("secr", "points"):
        sites.keys["cell"] = _rounded(_extent(sites.item)[0] / 8.5)
        sites.doubts.append(f"the cells of {sites.keys['cell']} m into which the one searched area is cut")


def _data(chosen: dict[str, Choice]) -> list[str]:
    absent = {
        "captures": '# captures = "captures.csv"  # individual, time, site; NEEDED for a fit',
        "searches": '# searches = "searches.csv"  # time, site and optionally effort',
        "activity": '# activity = "weather.csv"  # time, and the share of each day that is fit for movement',
    }
    lines = {kind: toml.line(kind, _entry(chosen[kind])) if kind in chosen else line for kind, line in absent.items()}
    if "searches" not in chosen and "captures" in chosen and chosen["captures"].item.table is not None:
        lines["searches"] = toml.line("searches", "all", "or a table of time, site and optionally effort")
        chosen["captures"].doubts.append("that every site was searched on every day with a capture")
    return ["", "[data]", *lines.values(), _RULES.rstrip()]


def _unused(items: list[Item]) -> list[str]:
    return [toml.comment(f"Not used: {item.problem or item.name}") for item in items]


def copy_study(folder: Path, out: str | os.PathLike[str]) -> Path:
    """Copy a study's files into the folder `out`, replacing none, and return the new study file."""
    files = [file for file in sorted(folder.iterdir()) if file.is_file() and file.suffix not in (".py", ".pyc")]
    if there := [file.name for file in files if os.path.lexists(Path(out) / file.name)]:
        raise InputError(
            f"{out}: already holds {listing(there)}. Nothing was copied. Choose another folder with --out."
        )
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be made a folder ({error.strerror}). Choose another with --out.") from error
    for file in files:
        with atomic(Path(out) / file.name) as temporary:
            shutil.copyfile(file, temporary)
    return Path(out) / "study.toml"
