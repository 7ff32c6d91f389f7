"""Bringing all the layers of a map into one system in true metres."""

from collections.abc import Sequence

import numpy as np
import shapely

from fem_diffusion.errors import InputError, listing
from fem_diffusion.geometry import planar, strips
from fem_diffusion.geometry.planar import Floats, Shapes
from fem_diffusion.notes import Mend, assumption, detail, problem
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.features import Bounds, Window
from fem_diffusion.readers.maps.layers import Layer
from fem_diffusion.readers.maps.systems import LOCAL, LONLAT
from fem_diffusion.text import counted

_NAME_SYSTEM = Mend("Name the system", {"landscape.crs": "EPSG:3067"}, asks="an EPSG code")
_METRES = Mend("They are metres on a grid of my own", {"landscape.crs": "local"})


def centre(shapes: Shapes) -> Floats:
    """A point among the geometries, which a few stray ones do not move."""
    return np.nanmedian(shapely.bounds(shapes).reshape(-1, 2, 2).mean(axis=1), axis=0)


def window_round(sites: Layer, reach: float, default: str | None) -> Window:
    """A generous window on the ground within `reach` metres of the sites, in whatever system is asked for."""

    def window(stated: str | None) -> Bounds | None:
        crs = stated or default
        own = sites.crs or default
        if crs is None and own is not None:
            return None
        if own is None:
            own = LONLAT if systems.is_real(crs) and systems.like_degrees(sites.bounds) else crs
        points = systems.move(shapely.get_coordinates(shapely.envelope(sites.shapes)), own, crs)
        if not np.isfinite(points).all():
            return None
        low = points.min(axis=0)
        high = points.max(axis=0)
        longest, shortest = systems.stretch(crs, (low + high) / 2)
        pad = (1.5 * reach + 0.5 * np.hypot(*(high - low)) * longest) / shortest
        return (*(low - pad), *(high + pad)) if np.isfinite(pad) else None

    return window


def settle_systems(layers: Sequence[Layer], default: str | None, found: Findings, *, quiet: bool) -> None:
    """Give every layer a system, and check it against the coordinates. With `quiet`, local metres get no note."""
    for layer in layers:
        layer.crs = layer.crs or default
        with found.collecting():
            systems.check_plausible(layer.crs, layer.bounds, layer.name, found.notes)
    stated = [layer for layer in layers if layer.crs is not None]
    missing = [layer for layer in layers if layer.crs is None]
    for layer in missing:
        with found.collecting():
            layer.crs = _assume(layer, stated, found.notes, quiet=quiet)
    if missing and not stated and not quiet:
        found.notes.append(
            detail(
                f"{listing(layer.name for layer in missing)}: no coordinate system is stated, so x and y were taken "
                "as metres on a local grid. If they are not, set the system under [landscape], such as "
                f"{systems.EXAMPLE}.",
                _NAME_SYSTEM,
                _METRES,
            )
        )
    real, local = ([layer for layer in stated if (layer.crs == LOCAL) == wanted] for wanted in (False, True))
    if real and local:
        found.problems.append(
            f"{local[0].name}: is in local metres, but {real[0].name} is in {systems.title(real[0].crs)}. "
            "Set the same kind of 'crs' beside both files' names."
        )


def _assume(layer: Layer, stated: Sequence[Layer], notes: list[str], *, quiet: bool) -> str:
    """The system of a layer that states none."""
    start = f"{layer.name}: states no coordinate system"
    real = [other for other in stated if other.crs != LOCAL]
    degrees = systems.like_degrees(layer.bounds)
    if not real:
        if degrees and not stated and not quiet:
            raise InputError(
                problem(
                    f'{start}, and its coordinates look like degrees. Under [landscape], set crs = "EPSG:4326" if they '
                    'are longitude and latitude, or crs = "local" if they are metres.',
                    Mend("They are longitude and latitude", {"landscape.crs": "EPSG:4326"}),
                    _METRES,
                )
            )
        return LOCAL
    fitting = [other for other in real if systems.is_geographic(other.crs) == degrees]
    if not fitting and not degrees and systems.may_be_degrees(layer.bounds):
        fitting = real
    if not fitting and not degrees:
        raise InputError(
            problem(
                f"{start}, and its coordinates are not longitude and latitude like those of {real[0].name}. Beside "
                f"the file's name, set its system, such as {systems.EXAMPLE}; or, if both are metres on a grid of "
                'your own, set crs = "local" under [landscape].',
                _NAME_SYSTEM,
                _METRES,
            )
        )
    crs = fitting[0].crs if fitting else LONLAT
    reason = f"as {fitting[0].name} is" if fitting else "since its coordinates look like degrees"
    notes.append(f"{start}, and was taken to be in {systems.title(crs)}, {reason}. If it is not, set its 'crs'.")
    return crs or LONLAT


def working_system(maps: Sequence[Layer], sites: Layer) -> str | None:
    """The system to compute in: the map's or the sites' if it is true to scale, else one made for the place."""
    if sites.crs is None or sites.crs == LOCAL:
        return None
    choices = [layer.crs for layer in (*maps, sites) if layer.crs is not None]
    # Sites that miss the map must not drag the system away with them.
    anchor = sites
    if maps:
        place = systems.move(centre(sites.shapes)[None], sites.crs, maps[0].crs)[0]
        anchor = sites if shapely.box(*maps[0].bounds).intersects(shapely.Point(place)) else maps[0]
    return systems.metric(choices, centre(anchor.shapes), anchor.crs or sites.crs)


def project(layer: Layer, crs: str | None, notes: list[str]) -> Shapes:
    """A layer's geometries in the working system. A point that has no place there is not finite."""
    if systems.same(layer.crs, crs):
        if (error := np.abs(systems.stretch(crs, centre(layer.shapes)) - 1).max()) >= systems.SCALE_ERROR:
            notes.append(f"{systems.title(crs)} is used as it is. Here its lengths are off by up to {error:.1%}.")
        if (degrees := systems.turn(crs, centre(layer.shapes))) >= 3:
            text = f"In {systems.title(crs)}, the drift's east is the grid's, {degrees:.0f}° from the true east."
            notes.append(assumption(text, column="drift"))
        return layer.shapes
    with np.errstate(all="ignore"):
        shapes = shapely.transform(layer.shapes, lambda points: systems.move(points, layer.crs, crs))
    if np.allclose(shapely.total_bounds(shapes), layer.bounds, rtol=0, atol=1e-3):
        return layer.shapes  # The same system, spelt another way.
    most, least = systems.stretch(layer.crs, centre(layer.shapes))
    scale = ""
    if not systems.is_geographic(layer.crs) and max(abs(most - 1), abs(least - 1)) >= systems.SCALE_ERROR:
        scale = (
            f", where one unit is {listing(dict.fromkeys([f'{least:.3f}', f'{most:.3f}'])).replace(', ', ' to ')} m,"
        )
    notes.append(f"{layer.name}: was moved from {systems.title(layer.crs)}{scale} to {systems.title(crs)}.")
    return shapes


def is_finite(shapes: Shapes) -> np.ndarray:
    """Which geometries have only finite coordinates."""
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    return ~np.isin(np.arange(len(shapes)), owner[~np.isfinite(points).all(axis=1)])


def as_areas(shapes: Shapes, layer: Layer, width: float | None, notes: list[str]) -> Shapes:
    """The geometries with lines widened into strips, and invalid rings repaired."""
    shapes = shapes.copy()
    if width is not None:
        lines = shapely.get_dimensions(shapes) == 1
        shapes[lines] = strips.widen(shapes[lines], width)
    invalid = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_valid(shapes)
    if invalid.any():
        planar.check_outlines(shapes[invalid], layer.name)
        reasons = dict.fromkeys(reason.partition("[")[0].lower() for reason in shapely.is_valid_reason(shapes[invalid]))
        mended = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
        change = np.abs(shapely.area(mended) - shapely.area(shapes[invalid])).sum()
        shapes[invalid] = planar.as_array(map(planar.areal, mended))
        notes.append(
            f"{layer.where(invalid)}: repaired {counted(int(invalid.sum()), 'invalid polygon')} ({listing(reasons)}), "
            f"which changed the area by {square_metres(change)}."
        )
    return shapes


def square_metres(area: float) -> str:
    """An area, for messages."""
    return f"{area:,.0f} m²" if abs(area) >= 100 else f"{round(area, 6):.2g} m²"


def metres(length: float) -> str:
    """A length, for messages."""
    if length > 4e7:
        return "more than the Earth's girth"
    if length >= 10_000:
        return f"{length / 1000:,.0f} km"
    return f"{length:,.0f} m" if length >= 10 else f"{length:.2g} m"
