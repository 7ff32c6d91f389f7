"""The keys of the `[landscape]` table, checked before any file is opened."""

import difflib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeGuard

from fem_diffusion.readers import reference
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys, is_number
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.cover import OTHERS
from fem_diffusion.readers.maps.layers import LAYER_KEYS, Source, is_drawing
from fem_diffusion.readers.tables.units import AREA_UNITS

KEYS = reference.names("landscape")
HABITAT_KEYS = (*LAYER_KEYS, *reference.names("habitats"))
SITE_KEYS = (*LAYER_KEYS, *reference.names("sites"))
RASTER_KEYS = (*(key for key in LAYER_KEYS if key != "width"), *reference.names("rasters"))


@dataclass(frozen=True, eq=False)
class Options:
    """A `[landscape]` table. A key that is absent or wrong is None or empty. Lengths are metres."""

    source: str
    habitats: list[tuple[Source, dict[str, str]]]
    """Each layer of the map, with the habitat of each class that it renames."""
    sites: Source | None
    boundary: Literal["reflecting", "absorbing"]
    covariates: Keys
    reference: str | None
    background: str | None
    margin: float | None
    patch: str | None
    crs: str | None
    barriers: list[str]
    priority: list[str]
    sliver: float | None
    simplify: float | None
    min_area: float | None
    rasters: dict[str, Source]
    """The continuous covariates of the ground, by name."""


def read_options(spec: Mapping[str, Any], folder: Path, source: str, found: Findings) -> Options:
    """Check the keys, adding what is wrong to `found`."""
    keys = Keys(spec, KEYS, path="landscape", source=source, problems=found.problems)
    shared = _classes(keys)
    crs = read_system(keys, found)
    habitats = []
    entries = list(habitat_entries(keys))
    if OTHERS in shared:  # A class that another key names is not one of "the rest".
        shared = {name: name for key in ("barriers", "priority") for name in keys.names(key) or []} | shared
    for path, entry in entries:
        if layer := _source(entry, HABITAT_KEYS, path, keys, folder, crs, found):
            habitats.append((layer, _meant_for(layer, shared, alone=len(entries) == 1) | _classes(layer.keys)))
    sites = None
    if "sites" in keys.values:
        sites = _source(keys.values["sites"], SITE_KEYS, "landscape.sites", keys, folder, crs, found)
    else:
        found.problems.append(f"{source}: 'landscape.sites' is missing. Under [landscape], add sites = \"FILE\".")
    mapless = "habitats" not in keys.values
    background = keys.label("background") or ("matrix" if mapless else None)
    patch = keys.label("patch") or ("patch" if mapless else None)
    barriers = keys.names("barriers") or []
    for key, name in (("background", background), ("patch", patch)):
        if name in barriers:
            found.problems.append(f"{source}: '{name}' cannot be both the {key} and a barrier. Choose one.")
    return Options(
        source=source,
        habitats=habitats,
        sites=sites,
        boundary=keys.choice("boundary", ("reflecting", "absorbing"), "reflecting"),
        covariates=keys.table("covariates", None),
        reference=keys.label("reference"),
        background=background,
        margin=keys.size("margin", zero=True),
        patch=patch,
        crs=crs,
        barriers=[name for name in barriers if name not in (background, patch)],
        priority=keys.names("priority") or [],
        sliver=keys.size("sliver", zero=True),
        simplify=keys.size("simplify", zero=True),
        min_area=keys.size("min_area", zero=True, power=2),
        rasters=_rasters(keys.table("rasters", None), folder, crs, found),
    )


def _meant_for(layer: Source, shared: dict[str, str], *, alone: bool) -> dict[str, str]:
    """The part of the map's `classes` that applies to a layer.

    A layer that the user has given a habitat keeps it, whatever "*" or the codes of other layers say.
    """
    habitat = layer.keys.label("habitat")
    if habitat is None:
        return shared
    if alone:
        return {name: merged for name, merged in shared.items() if name != OTHERS}
    return {habitat: shared[habitat]} if habitat in shared and not habitat.isdigit() else {}


def _rasters(keys: Keys, folder: Path, crs: str | None, found: Findings) -> dict[str, Source]:
    sources = {}
    for name, entry in keys.values.items():
        if source := _source(entry, RASTER_KEYS, keys.name(name), keys, folder, crs, found):
            given = source.keys.values
            if not is_number(given.get("nodata", 0)):
                source.keys.refuse("nodata", "a number")
            if not is_number(given.get("fill", 0)) and given["fill"] != "nearest":
                source.keys.refuse("fill", '"nearest" or a number')
            sources[name] = source
    return sources


def read_system(keys: Keys, found: Findings) -> str | None:
    """The system that the key `crs` names, if it is there."""
    if "crs" in keys.values:
        with found.collecting():
            return systems.parse(keys.values["crs"], f"{keys.source}, '{keys.name('crs')}'") or systems.LOCAL
    return None


def _classes(keys: Keys) -> dict[str, str]:
    """The habitat of each class that is listed under `classes`."""
    table = keys.table("classes", None)
    habitats: dict[str, str] = {}
    for habitat in list(table.values):
        for name in table.names(habitat) or []:
            if habitats.setdefault(name, habitat) != habitat:
                keys.problems.append(
                    f"{keys.source}: in '{table.path}', '{name}' is under both '{habitats[name]}' and '{habitat}'. "
                    "Write each habitat with its classes, such as forest = [41, 42], and list a class once."
                )
    return habitats


def is_table(value: object, known: tuple[str, ...]) -> TypeGuard[Mapping[str, Any]]:
    """Whether a value is a file's name with keys beside it, and not data or one entry for each habitat."""
    if not isinstance(value, Mapping) or is_drawing(value):
        return False
    if "file" in value or not value:
        return True
    names = [str(key) for key, item in value.items() if isinstance(item, str | int | float)]
    return any(name in known or name == "path" for name in names) or bool(
        difflib.get_close_matches("file", names, cutoff=0.75)
    )


def habitat_entries(keys: Keys) -> Iterator[tuple[str, Any]]:
    """The dotted name and value of each layer that `habitats` gives."""
    value = keys.values.get("habitats")
    path = keys.name("habitats")

    def is_layer(item: object) -> bool:
        return isinstance(item, str | os.PathLike) or hasattr(item, "columns") or is_table(item, ())

    def are_layers(items: object) -> bool:
        return isinstance(items, list | tuple) and bool(items) and all(map(is_layer, items))

    def is_legend(table: Mapping[str, Any]) -> bool:
        columns = not table.keys().isdisjoint(("habitat", "geometry", "x"))
        return any(is_layer(item) or (are_layers(item) and not columns) for item in table.values())

    if value is not None and are_layers(value):
        yield from ((f"{path}[{count}]", item) for count, item in enumerate(value, 1))
    elif isinstance(value, Mapping) and not is_table(value, HABITAT_KEYS) and is_legend(value):
        for name, items in value.items():
            for item in items if isinstance(items, list | tuple) else [items]:
                yield f"{path}.{name}", {**(item if isinstance(item, Mapping) else {"file": item}), "habitat": name}
    elif value is not None:
        yield path, value


def _source(
    value: Any, known: tuple[str, ...], path: str, parent: Keys, folder: Path, default: str | None, found: Findings
) -> Source | None:
    table = value if is_table(value, known) else {"file": value}
    keys = Keys(table, known, path=path, source=parent.source, problems=found.problems)
    for key in ("width", "cell", "side"):
        keys.size(key)
    for key, power in (("radius", 1), ("area", 2)):
        if not isinstance(keys.values.get(key), str):
            keys.size(key, power=power)
    keys.size("simplify", zero=True)
    keys.choice("area_unit", AREA_UNITS)
    keys.whole("band", 1, 10_000)
    crs = read_system(keys, found)
    if "file" not in keys.values:
        found.problems.append(f"{keys.source}: '{keys.name('file')}' is missing. Write {{ file = \"FILE\", ... }}.")
        return None
    return Source(keys, folder, crs, default)
