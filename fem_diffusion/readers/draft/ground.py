"""The questions about the ground: the map of habitats, whether the sites are patches, and what lies round them."""

import re

import numpy as np
import shapely

from fem_diffusion.readers.draft.plan import Plan
from fem_diffusion.readers.draft.questions import NONE, as_number, rounded
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.study.landscape import Landscape

_LEAST_MARGIN = 1000
"""Metres of ground round the sites, where no map says how far it goes. More costs triangles, and little else."""
_EVEN = 0.05
"""Sites form a grid if most are as far from their neighbour as the median one, to within this share."""
_MOST_CLASSES = 50


def ask_ground(plan: Plan, fieldwork: str) -> None:
    """The habitats and rasters, unless the sites have no place on a map."""
    sites = plan.first("sites")
    if "stream" in plan.landscape or "stream" in plan.parts:
        return
    has_place = sites is None or (sites.item.kind != "distances" and "distance" not in sites.keys)
    if has_place:
        _ask_habitats(plan)
        _ask_rasters(plan)
    habitats = plan.parts.get("habitats", [])
    if not habitats and (sites or "tracks" in plan.parts):
        is_patchy = sites is not None and _ask_if_patches(plan, fieldwork)
        plan.landscape |= {"background": "matrix"} if is_patchy else {"background": "ground", "patch": "ground"}
        plan.landscape["margin"] = _margin(plan)
    elif habitats and "habitat" in habitats[0].keys:
        plan.landscape |= {"background": "matrix", "margin": _margin(plan)}


def _margin(plan: Plan) -> float:
    """How far the ground reaches beyond the sites, in metres."""
    drawn = plan.first("sites") or plan.first("tracks")
    diagonal = drawn.item.extent()[0] if drawn else 0.0
    return as_number(rounded(max(_LEAST_MARGIN, diagonal / 2)))


def _class_columns(item: Item) -> list[str]:
    """The columns of a layer that could be its classes, the likeliest first: few words, each on several polygons."""
    columns = [
        column
        for column in item.contents.columns.values()
        if column.title == "habitat" or (column.may_be_ids and 2 <= len(column.values) <= _MOST_CLASSES)
        if column.numbers is None or not column.cells.is_unique
    ]
    columns.sort(key=lambda column: (column.title != "habitat", column.numbers is not None, len(column.values)))
    return [column.title for column in columns]


def _ask_habitats(plan: Plan) -> None:
    """One layer with a column of classes, or a raster, or else one layer a habitat."""
    maps = [item for item in plan.unused if item.kind in ("polygons", "raster", "grid", "surface")]
    layers = [item for item in maps if item.kind == "polygons"]
    rasters = [item for item in maps if item.kind in ("raster", "grid")]
    named = [item for item in layers if "habitat" in item.frame] or [item for item in maps if item.mentions("habitat")]
    guess = named[:1] or (layers if len(layers) == 1 else rasters[:1] or layers)
    text = "Which file is the map of habitats? Join several with + if each is one habitat."
    chosen = plan.ask_files("habitats", text, maps, guess or NONE, {NONE: "there is no map"}, sure=not maps)
    for item in chosen if isinstance(chosen, list) else []:
        entry = plan.add("habitats", item)
        if item.kind != "polygons":
            continue
        classes = _class_columns(item)[:1] if len(chosen) == 1 else []
        text = "Which column of {file} holds the habitats?"
        sure = classes == ["habitat"] or len(chosen) > 1 or item.frame.columns.empty
        answer = plan.ask_columns(entry, "column", text, classes or NONE, {NONE: "all of it is one habitat"}, sure=sure)
        if not isinstance(answer, list):
            entry.keys["habitat"] = item.title
        elif answer != ["habitat"]:
            entry.keys["column"] = answer[0]


def _ask_rasters(plan: Plan) -> None:
    """Rasters of measurements change nothing until a formula names one, so they are taken unasked."""
    rasters = [item for item in plan.unused if item.kind in ("surface", "raster")]
    guess = [item for item in rasters if item.kind == "surface"]
    text = "Which rasters measure the ground, for use in formulas?"
    chosen = plan.ask_files("rasters", text, rasters, guess or NONE, {NONE: ""}, sure=True)
    for item in chosen if isinstance(chosen, list) else []:
        name = re.sub(r"\W+", "_", item.title).strip("_")
        plan.add("rasters", item).id = name if name[:1].isalpha() and name != "habitat" else f"raster_{name}"


def _ask_if_patches(plan: Plan, fieldwork: str, why: str = "") -> bool:
    """Whether the sites differ from the ground round them. Traps, grids of plots and one large area seldom do."""
    sites = plan.parts["sites"][0].item
    _, gaps = sites.extent()
    is_grid = len(gaps) > 8 and np.mean(np.abs(gaps / np.median(gaps) - 1) < _EVEN) > 0.7
    are_devices = fieldwork != "searches" or sites.kind == "traps"
    return plan.interview.agrees(
        "patch",
        f"{why}Are the sites patches of a habitat of their own, such as meadows, at whose edges animals may turn back?",
        default=not (are_devices or is_grid or len(sites.shapes) == 1),
        yes="the sites are one habitat, and the ground round them another",
        no="they are only the places where you looked, or had traps",
    )


def ask_hidden_patches(plan: Plan, landscape: Landscape, fieldwork: str) -> bool:
    """Whether the sites are patches that the map does not show. Not asked where its edges bound most of them."""
    if "habitats" not in plan.parts or "sites" not in plan.parts or "patch" in plan.interview.asked:
        return False
    sites = np.array(list(landscape.sites.values()), dtype=object)[:200]
    edges = shapely.union_all(shapely.boundary(list(landscape.habitats.values())))
    # The corners of a patch lie close to an edge, as compared with its size.
    corners, owners = shapely.get_coordinates(sites, return_index=True)
    shapely.prepare(edges)
    is_near = shapely.dwithin(edges, shapely.points(corners), 0.25 * np.sqrt(shapely.area(sites))[owners])
    if is_near.mean() > 0.5:
        return False
    return _ask_if_patches(plan, fieldwork, f"No edges in {plan.parts['habitats'][0].item.name} bound the sites. ")
