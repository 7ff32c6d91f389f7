"""Editing a map: painting ground with a habitat, losing a site, and turning one habitat into another."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.mosaic import overlay
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.cover import BLANK, cover_polygons, read_cover
from fem_diffusion.readers.maps.options import read_options
from fem_diffusion.readers.maps.placing import square_metres
from fem_diffusion.study.landscape import Landscape

Ground = list[tuple[str, BaseGeometry]]
"""Habitats with their outlines, the topmost first."""


def edit(
    landscape: Landscape,
    notes: list[str],
    *,
    paint: Any = None,
    width: float | None = None,
    over_sites: bool = False,
    lose: Mapping[str, str] | None = None,
    convert: Mapping[str, str] | None = None,
) -> Landscape:
    """The map after `convert`, then `lose`, then `paint`. Each change is added to `notes`."""
    lose = _names(lose, landscape.sites, "lose", "site")
    convert = _names(convert, landscape.habitats, "convert", "habitat")
    sites = {name: shape for name, shape in landscape.sites.items() if name not in lose}
    if not sites:
        raise InputError("The scenario loses every site. Keep at least one.")
    notes += [f"All of '{old}' became '{new}'." for old, new in convert.items()]
    notes += [f"The site '{site}' was lost, and its ground became '{new}'." for site, new in lose.items()]
    ground = [(new, landscape.sites[site]) for site, new in lose.items()]
    ground += [(convert.get(name, name), shape) for name, shape in landscape.habitats.items()]
    if paint is not None:
        spared = shapely.Polygon() if over_sites else shapely.union_all(list(sites.values()))
        ground = (
            _fit(read_ground(paint, width, landscape, notes, "The scenario's paint"), landscape, spared, notes) + ground
        )
    habitats = _flatten(ground, list(landscape.habitats), planar.as_array(sites.values()))
    return replace(
        landscape,
        habitats=habitats,
        sites=sites,
        reference=landscape.reference if landscape.reference in habitats else next(iter(habitats)),
        habitat_covariates=landscape.habitat_covariates.reindex(list(habitats)),
        site_covariates=landscape.site_covariates.loc[list(sites)],
    )


def _names(given: object, known: Mapping[str, Any], option: str, kind: str) -> dict[str, str]:
    if given is not None and not (isinstance(given, Mapping) and all(str(new).strip() for new in given.values())):
        raise InputError(f"`{option}` is {given!r:.80}. Give each {kind} with the habitat that it becomes.")
    names = {str(old): str(new) for old, new in (given or {}).items()}
    for name in names:
        if name not in known:
            raise InputError(f"There is no {kind} '{name}' to {option}. {suggest(name, known)}")
    return names


def read_ground(paint: Any, width: float | None, landscape: Landscape, notes: list[str], where: str) -> Ground:
    """From anything that `landscape.habitats` of a study file takes."""
    if width is not None and not (isinstance(width, int | float) and 1e-3 <= width <= 1e6):
        raise InputError(f"The width is {width!r}. Give a number of metres above 0.")
    if isinstance(paint, BaseGeometry):
        raise InputError('`paint` names no habitat. Give it as {"HABITAT": geometry}.')
    found = Findings(notes=notes)
    ground: Ground = []
    layers = read_options({"habitats": paint, "sites": "unread"}, Path(), where, found).habitats
    found.raise_problems()
    for source, rename in layers:
        cover = read_cover(source, rename, None, alone=len(layers) == 1)
        notes += cover.layer.table.notes
        cover.layer.crs = cover.layer.crs or _system(cover.layer.bounds, landscape)
        if systems.is_real(cover.layer.crs) and landscape.crs is None:
            notes.append(f"{source.name}: was taken to be in the map's local metres, though it states a system.")
            cover.layer.crs = None
        shapes, habitats = cover_polygons(replace(cover, width=cover.width or width), landscape.crs, None, notes)
        if BLANK in habitats:
            raise InputError(f"{source.name}: has a feature with no habitat. Fill it in, or delete the feature.")
        ground += zip(map(str, habitats), shapes, strict=True)
    return ground


def _system(bounds: tuple[float, ...], landscape: Landscape) -> str | None:
    """Of a layer that states none: the landscape's own if it lies on the map as it is, else the user's."""
    whole = shapely.box(*shapely.total_bounds(list(landscape.habitats.values())))
    return landscape.crs if whole.intersects(shapely.box(*bounds)) else landscape.user_crs


def _fit(painted: Ground, landscape: Landscape, spared: BaseGeometry, notes: list[str]) -> Ground:
    """The painted ground that is on the map and not spared."""
    domain = shapely.union_all(list(landscape.habitats.values()))
    kept = []
    for name in dict.fromkeys(name for name, _ in painted):
        whole = shapely.union_all([shape for habitat, shape in painted if habitat == name])
        inside = planar.areal(whole & domain)
        shape = planar.areal(inside - spared)
        if inside.area <= 1e-9 * whole.area:
            raise InputError(
                f"The ground to paint with '{name}' lies off the map. Give it in the sites' coordinate system, "
                f"{systems.title(landscape.user_crs)}, or in a file that states its own."
            )
        if shape.area <= 1e-6 * inside.area:
            raise InputError(
                f"The ground to paint with '{name}' lies within sites, which are spared. To take a site away, use "
                "`lose`; to repaint it, `over_sites`."
            )
        left = {"off the map": whole.area - inside.area, "within sites": inside.area - shape.area}
        notes.append(
            f"{square_metres(shape.area)} was painted with '{name}'."
            + "".join(
                f" {square_metres(area)} {where} was left out."
                for where, area in left.items()
                if area > 1e-6 * whole.area
            )
        )
        kept.append((name, shape))
    return kept


def _flatten(ground: Ground, order: list[str], sites: np.ndarray) -> dict[str, BaseGeometry]:
    names = list(dict.fromkeys(order + [name for name, _ in ground]))
    shapes, owner = planar.polygons(planar.as_array(shape for _, shape in ground))
    labels = np.array([names.index(name) for name, _ in ground])[owner]
    mosaic = overlay(shapes, labels, sites, planar.snap_distance(shapes, sites)).mosaic
    return {names[label]: shape for label, shape in mosaic.dissolve(mosaic.label).items()}
