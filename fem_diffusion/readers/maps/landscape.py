"""From the `[landscape]` table of a study file to a clean map in metres."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from shapely.errors import GEOSException

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.geometry import planar
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.maps import legend, onmap, placing
from fem_diffusion.readers.maps.cover import Cover, cover_polygons, read_cover
from fem_diffusion.readers.maps.domain import Polygons, build_domain
from fem_diffusion.readers.maps.features import Window
from fem_diffusion.readers.maps.layers import is_drawing, is_geometry
from fem_diffusion.readers.maps.layouts import lay_out
from fem_diffusion.readers.maps.options import Options, read_options
from fem_diffusion.readers.maps.sites import SiteLayer, outline_sites, read_sites
from fem_diffusion.readers.maps.surfaces import read_surfaces
from fem_diffusion.readers.tables import Table
from fem_diffusion.study.landscape import Landscape


def read_landscape(spec: Mapping[str, Any], *, folder: Path, source: str, notes: list[str]) -> Landscape:
    """Read, repair and check the habitats and sites. Each repair and assumption is added to `notes`.

    Paths are relative to `folder`, and any file may be an object in memory. `source` names the study in messages.
    The landscape's `user_crs` is the system that the sites came in.
    """
    found = Findings(notes=notes)
    options = None
    try:
        with found.collecting():
            options = read_options(lay_out(spec, Path(folder), source, found), Path(folder), source, found)
        if options is None:
            found.raise_problems()
        assert options is not None
        sites, covers, window = _read_layers(options, found)
        if sites is None or len(covers) < len(options.habitats):
            found.raise_problems()
        assert sites is not None
        with found.collecting():
            landscape = _assemble(options, sites, covers, window, found)
    except GEOSException as error:
        found.problems.append(
            f"{source}: the map's polygons could not be combined ({error}). "
            "Run your GIS's tool for fixing geometries on each layer, and save it again."
        )
    found.raise_problems()
    return landscape


def _read_layers(options: Options, found: Findings) -> tuple[SiteLayer | None, list[Cover], Window | None]:
    sites = None
    covers = []
    window = None
    if options.sites is not None:
        with found.collecting():
            sites = read_sites(options.sites)
    if sites is not None and options.margin is not None:
        reach = options.margin + 1.1 * np.nan_to_num(sites.radius).max() + (sites.width or 0)
        window = placing.window_round(sites.layer, reach, options.crs)
    files = sum(not isinstance(layer.data, Table) for layer, _ in options.habitats)  # A stream is drawn as a Table.
    for layer, rename in options.habitats:
        with found.collecting():
            covers.append(read_cover(layer, rename, window, alone=files == 1))
    for read in [cover.layer for cover in covers] + ([sites.layer] if sites else []):
        found.notes.extend(read.table.notes)
    return sites, covers, window


def _assemble(
    options: Options, read: SiteLayer, covers: Sequence[Cover], window: Window | None, found: Findings
) -> Landscape:
    known = legend.check_names(options, covers, found)
    earlier = len(found.problems)
    maps = [cover.layer for cover in covers]
    placing.settle_systems([*maps, read.layer], options.crs, found, quiet=_is_drawn(options))
    if len(found.problems) > earlier:
        found.raise_problems()
    crs = placing.working_system(maps, read.layer)
    polygons = _polygons(covers, crs, window, read.layer.name, found.notes)
    shapes = placing.project(read.layer, crs, found.notes)
    onmap.check_near(read, shapes, polygons.shapes, crs, found.notes, filled=options.background is not None)
    sites = outline_sites(read, shapes, found)
    if not covers and options.patch != options.background:
        found.notes.append(
            f"There is no map of habitats, so the sites are the habitat '{options.patch}', in '{options.background}'."
        )
    domain = build_domain(polygons, sites, options, found.notes)
    habitats = domain.shapes()
    legend.note_lost(options, habitats, found.notes)
    partial = any(layer.cropped for layer in maps)
    covariates = legend.covariates(options.covariates, list(habitats), None if partial else known, found)
    if options.reference is not None and options.reference not in habitats:
        found.problems.append(
            f"{options.source}: 'landscape.reference' is '{options.reference}', which is not a habitat of the domain. "
            f"{suggest(options.reference, habitats)}"
        )
    sites = onmap.fit_to_domain(sites, domain.mosaic, found.notes)
    landscape = Landscape(
        habitats=habitats,
        sites=dict(zip(sites.ids, sites.shapes, strict=True)),
        reference=options.reference or domain.under_most_sites(),
        habitat_covariates=covariates,
        site_covariates=sites.covariates,
        boundary=options.boundary,
        crs=crs,
        user_crs=crs and read.layer.crs,
        barriers=domain.barriers(),
    )
    return replace(landscape, rasters=read_surfaces(options.rasters, landscape, found))


def _is_drawn(options: Options) -> bool:
    """Whether the sites are bare geometries made in Python, which are metres as a matter of course."""
    data = options.sites.data if options.sites else None
    return is_geometry(data) or is_drawing(data)


def _polygons(covers: Sequence[Cover], crs: str | None, window: Window | None, name: str, notes: list[str]) -> Polygons:
    """All the layers' polygons together. With none, messages go by `name`."""
    if not covers:
        return Polygons(name, planar.as_array([]), np.empty(0, dtype=object), np.empty(0, dtype=bool), 0)
    found = Findings(notes=notes)
    layers = []
    for cover in covers:
        with found.collecting():
            layers.append(cover_polygons(cover, crs, window, notes))
    if found.problems:
        raise InputError(*found.problems)
    shapes, habitats = zip(*layers, strict=True)
    return Polygons(
        listing(dict.fromkeys(cover.layer.name for cover in covers), 3),
        np.concatenate(shapes),
        np.concatenate(habitats),
        np.repeat([cover.cell > 0 for cover in covers], [len(part) for part in shapes]),
        max(cover.cell_metres for cover in covers),
    )
