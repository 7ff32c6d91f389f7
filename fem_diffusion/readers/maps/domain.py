"""The domain: the map's polygons stacked, cropped, filled with background and cleaned, with the sites on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from shapely.geometry.base import BaseGeometry

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.mosaic import BARRIER, UNMAPPED, Mosaic
from fem_diffusion.geometry.planar import Ints, Shapes
from fem_diffusion.notes import assumption
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.maps import legend
from fem_diffusion.readers.maps.cleaning import Cleaner, sliver_width
from fem_diffusion.readers.maps.cover import BLANK, check_count
from fem_diffusion.readers.maps.options import Options
from fem_diffusion.readers.maps.placing import metres, square_metres
from fem_diffusion.readers.maps.sites import Sites
from fem_diffusion.text import counted

_RULE = "Habitats listed under 'priority' win, then barriers, then the smaller polygon."


@dataclass(frozen=True, eq=False)
class Polygons:
    """The single polygons of all the map's layers, in the working system."""

    name: str
    shapes: Shapes
    habitats: np.ndarray
    from_raster: np.ndarray
    cell: float
    """The side in metres of the largest raster cell; 0 without a raster."""


@dataclass(frozen=True, eq=False)
class Domain:
    """A clean map."""

    mosaic: Mosaic
    habitats: list[str]
    """By label. Some may have no ground left."""

    def shapes(self) -> dict[str, BaseGeometry]:
        """The ground of each habitat that has any."""
        return {self.habitats[label]: shape for label, shape in self.mosaic.dissolve(self.mosaic.label).items()}

    def barriers(self) -> BaseGeometry | None:
        """The ground of all the barriers, if there is any."""
        barrier = self.mosaic.label == BARRIER
        return self.mosaic.dissolve(np.where(barrier, 0, -1))[0] if barrier.any() else None

    def under_most_sites(self) -> str:
        """The habitat that holds most of the sites' area."""
        searched = (self.mosaic.site >= 0) & (self.mosaic.label >= 0)
        return self.habitats[int(np.argmax(np.bincount(self.mosaic.label[searched], self.mosaic.areas[searched])))]


def build_domain(polygons: Polygons, sites: Sites, options: Options, notes: list[str]) -> Domain:
    """Make one clean map from the polygons, of which there may be none."""
    frame = _frame(polygons, sites, options, notes)
    shapes, names = _stack(polygons, frame if options.margin is not None else None, options, notes)
    extent = planar.as_array([frame]) if options.background and frame is not None else shapes
    limits.check_map(planar.span(extent), limits.SPAN, where=polygons.name, what="metres from corner to corner")
    limits.check_map(shapely.get_num_coordinates(shapes).sum(), limits.VERTICES, where=polygons.name, what="vertices")
    habitats = legend.in_order(
        name for name in (*names, options.background, options.patch) if name and name not in options.barriers
    )
    check_count(len(habitats), polygons.name)
    index = {name: label for label, name in enumerate(habitats)}
    labels = np.array([index.get(name, BARRIER) for name in names], dtype=np.intp)
    if options.background:
        shapes = np.append(shapes, extent)
        labels = np.append(labels, UNMAPPED)
    width = 0 if not len(names) else sliver_width(extent) if options.sliver is None else options.sliver
    cleaner = Cleaner(polygons.name, habitats, sites.shapes, planar.snap_distance(extent, sites.shapes), width, notes)
    mosaic = cleaner.close_gaps(cleaner.overlay(shapes, labels, _RULE))
    if options.background:
        mosaic = _paint(mosaic, mosaic.label == UNMAPPED, index[options.background])
    if options.patch:
        mosaic = _paint(mosaic, mosaic.site >= 0, index[options.patch])
    if not (mosaic.label >= 0).any():
        raise InputError(
            f"{polygons.name}: no habitat is left, since all of it is barrier or too thin. Check the keys."
        )
    mosaic = cleaner.dissolve_slivers(mosaic, polygons.cell).straightened(sites.shapes)
    mosaic = cleaner.weld(mosaic)
    mosaic = cleaner.generalise(mosaic, cell=polygons.cell, simplify=options.simplify, min_area=options.min_area)
    if options.background is None:
        _note_unmapped(mosaic, frame, polygons.name, notes)
    _review(mosaic, sites, polygons.name, notes)
    return Domain(mosaic, habitats)


def _paint(mosaic: Mosaic, chosen: np.ndarray, label: int) -> Mosaic:
    return replace(mosaic, label=np.where(chosen, label, mosaic.label)).merged()


def _frame(polygons: Polygons, sites: Sites, options: Options, notes: list[str]) -> shapely.Polygon | None:
    """The rectangle that the margin makes round the sites. Without a margin, the one that the background fills."""
    if options.margin is None and options.background is None:
        return None
    margin = max(1000.0, float(f"{planar.span(sites.shapes) / 2:.2g}")) if options.margin is None else options.margin
    frame = shapely.box(*(shapely.total_bounds(sites.shapes) + margin * np.array([-1, -1, 1, 1])))
    if options.margin is None:
        frame = shapely.box(*shapely.total_bounds([frame, *polygons.shapes]))
        notes.append(
            assumption(
                f"{options.source}: 'landscape.margin' is not set, so '{options.background}' reaches {metres(margin)} "
                f"beyond the sites{', or as far as the map does' if len(polygons.shapes) else ''}. "
                "It should reach farther than most animals travel."
            )
        )
    return frame


def _stack(
    polygons: Polygons, frame: shapely.Polygon | None, options: Options, notes: list[str]
) -> tuple[Shapes, list[str]]:
    """The polygons within the frame, with the winner of an overlap first, and their habitats."""
    shapes = polygons.shapes.copy()
    names = polygons.habitats
    blank = names == BLANK
    places = {name: place for place, name in reversed(list(enumerate(options.priority)))}
    names = np.where(blank, options.background or legend.UNCLASSIFIED, names)
    priority = np.array([places.get(name, len(options.priority)) for name in names])
    order = np.lexsort((shapely.area(shapes), polygons.from_raster, blank, ~np.isin(names, options.barriers), priority))
    if frame is not None and len(shapes):
        whole = shapely.area(shapes).sum()
        crossing = ~shapely.covers(frame, shapely.envelope(shapes))
        shapes[crossing] = shapely.intersection(shapes[crossing], frame)
        if (lost := whole - shapely.area(shapes).sum()) > 1e-9 * whole:
            notes.append(
                f"{polygons.name}: cropped to {metres(options.margin or 0)} round the sites, "
                f"which left out {square_metres(lost)} of what was read."
            )
    areas = shapely.area(shapes)
    if areas[blank].any():
        notes.append(
            assumption(
                f"{polygons.name}: {counted(int(np.count_nonzero(areas[blank])), 'polygon')} with no class, of "
                f"{square_metres(areas[blank].sum())}, became the habitat '{names[blank][0]}'."
            )
        )
    order = order[areas[order] > 0]
    if not len(order) and not options.background:
        raise InputError(f"{polygons.name}: none of it lies within the margin of the sites. Check both files' systems.")
    return shapes[order], [str(name) for name in names[order]]


def _note_unmapped(mosaic: Mosaic, frame: shapely.Polygon | None, name: str, notes: list[str]) -> None:
    """Ground that no polygon covers turns animals back, which its owner may not expect."""
    holes = mosaic.areas[mosaic.label == UNMAPPED]
    bare = holes.sum() if frame is None else frame.area - mosaic.areas[mosaic.label != UNMAPPED].sum()
    if bare > 1e-6 * mosaic.areas.sum():
        where = f"in {counted(len(holes), 'hole')}" if frame is None else "within the margin"
        notes.append(
            assumption(
                f"{name}: {square_metres(bare)} {where} is unmapped, so no animal can enter it. If animals can cross "
                "it, set 'background' under [landscape]."
            )
        )


def _review(mosaic: Mosaic, sites: Sites, name: str, notes: list[str]) -> None:
    """Note the barriers, and sites that cannot reach each other."""
    if (barrier := mosaic.label == BARRIER).any():
        notes.append(f"{name}: barriers of {square_metres(mosaic.areas[barrier].sum())} were left out of the domain.")
    part = _parts(mosaic)
    searched = (mosaic.site >= 0) & (mosaic.label >= 0)
    groups: Sequence[Ints] = sorted(
        (np.unique(mosaic.site[searched & (part == one)]) for one in np.unique(part[searched])), key=len
    )
    apart = [site for group in groups[:-1] for site in group if site not in groups[-1]]
    if apart:
        notes.append(
            assumption(
                f"{name}: its ground is in separate pieces, so no animal can move between the site "
                f"{quoted(sites.ids[apart], 10)} and {listing(sites.ids[groups[-1]], 3)}. "
                "If the ground between them can be crossed, set 'background'."
            )
        )


def _parts(mosaic: Mosaic) -> Ints:
    """For each face, the connected part of the domain that it is in."""
    sides = mosaic.graph[2]
    sides = sides[(np.append(mosaic.label, UNMAPPED)[sides] >= 0).all(axis=1)]
    links = coo_array((np.ones(len(sides)), tuple(sides.T)), shape=(len(mosaic.faces),) * 2)
    return connected_components(links, directed=False)[1]
