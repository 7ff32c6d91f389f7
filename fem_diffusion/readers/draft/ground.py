"""Choosing the map of habitats and the rasters of covariates."""

import re

from fem_diffusion.readers.draft.columns import is_measured
from fem_diffusion.readers.draft.plan import Choice, Plan
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.tables.cells import fold, is_numeral

_CLASS_WORDS = ("habitat", "class", "cover", "landuse", "lulc", "type", "veg", "biotop")


def choose_ground(plan: Plan) -> None:
    """Add the habitats and the rasters to the plan, unless the sites have no place on a map."""
    sites = plan.first("sites")
    if sites and sites.item.kind in ("distances", "sections"):
        return
    if habitats := _habitats([item for item in plan.unused if item.kind in ("raster", "grid", "polygons")]):
        plan.parts["habitats"] = habitats
    for item in plan.unused:
        if item.kind == "surface":
            doubt = f'that {item.name} measures the ground; a formula uses it as in D = "~ {raster_name(item)}"'
            plan.add("rasters", Choice(item, doubts=[doubt], optional=True))


def raster_name(item: Item) -> str:
    """A raster's name in formulas."""
    name = re.sub(r"\W+", "_", item.title).strip("_")
    return name if name[:1].isalpha() and name != "habitat" else f"raster_{name}"


def _habitats(maps: list[Item]) -> list[Choice]:
    """One layer with a column of classes, or a raster, or else one layer a habitat."""
    layers = [item for item in maps if item.kind == "polygons"]
    classed = [(item, title) for item in layers if (title := _class_column(item, len(maps) == 1))]
    for item, title in sorted(classed, key=lambda pair: pair[1] != "habitat")[:1]:
        doubts = [] if title == "habitat" else [f"that '{title}' of {item.name} holds the habitats"]
        return [Choice(item, {} if title == "habitat" else {"column": title}, doubts)]
    for item in sorted(
        (item for item in maps if item not in layers), key=lambda item: not item.mentions(*_CLASS_WORDS)
    ):
        doubt = f"that {item.name} holds the habitats, and which of its classes to merge, under 'classes'"
        return [Choice(item, doubts=[doubt], optional=item.kind == "grid")]
    return [Choice(item, {"habitat": item.title}, [f"that all of {item.name} is one habitat"]) for item in layers]


def _class_column(item: Item, alone: bool) -> str | None:
    """The likeliest column of classes. Among several layers, only a telling name counts."""
    if "habitat" in item.frame:
        return "habitat"
    scores = {}
    for title, cells in item.frame.items():
        levels = [cell for cell in cells.unique() if cell]
        telling = any(word in fold(title) for word in (_CLASS_WORDS if alone else _CLASS_WORDS[:5]))
        if 2 <= len(levels) <= 50 and not is_measured(cells) and (telling or (alone and len(levels) < len(cells))):
            scores[title] = (telling, not all(map(is_numeral, levels)), -len(levels))
    return max(scores, key=scores.__getitem__, default=None)
