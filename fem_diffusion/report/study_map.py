"""The report's maps of a study, zoomed to its records."""

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_diffusion.errors import require
from fem_diffusion.report import style
from fem_diffusion.report.field_work import by_site
from fem_diffusion.report.overview import draw_habitats, draw_moves, draw_sites
from fem_diffusion.study.data import StudyData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SPECK = 1 / 60
"""A site narrower than this share of the view cannot be made out, and gets a symbol."""
_CLOSE = 0.2
_WORTHWHILE = 0.3
"""The width of a close-up as a share of the first view, and the share of all captures that it must hold."""


def _places(data: StudyData) -> tuple[np.ndarray, np.ndarray]:
    """(sites, 2) points in the sites, and (captures, 2) exact positions, which may be NaN or none at all."""
    centres = shapely.get_coordinates(shapely.point_on_surface(list(data.landscape.sites.values())))
    captures = data.records.captures
    return centres, captures[["x", "y"]].to_numpy(float) if "x" in captures else np.empty((0, 2))


def view_of(corners: np.ndarray) -> np.ndarray:
    """Two corners of a box round some points, with a margin, and at most three times as long as wide."""
    low = np.nanmin(corners, axis=0)
    high = np.nanmax(corners, axis=0)
    half = np.maximum(high - low, (high - low).max() / 3) / 2 + 0.06 * (high - low).max()
    return np.array([(low + high) / 2 - half, (low + high) / 2 + half])


def _draw_positions(data: StudyData, positions: np.ndarray, ax: "Axes") -> list[Any]:
    again = data.records.captures["individual"].duplicated().to_numpy()
    steps = np.stack([np.roll(positions, 1, axis=0), positions], axis=1)[again]
    steps = steps[np.isfinite(steps).all(axis=(1, 2))]
    handles = []
    if len(steps):
        lines = require("matplotlib.collections", "plot").LineCollection
        handles.append(ax.add_artist(lines(steps, colors="#882255", lw=0.5, alpha=0.5, zorder=4, label="moves")))
    for chosen, label, look in ((~again, "releases", style.points(0, 2.5)), (again, "recaptures", style.points(1, 2))):
        if np.isfinite(positions[chosen]).any():
            handles += ax.plot(*positions[chosen].T, label=label, zorder=5, **look)
    return handles


def _draw(data: StudyData, view: np.ndarray, captures: np.ndarray, circles: bool) -> "Figure":
    centres, positions = _places(data)
    width, height = view[1] - view[0]
    drawn = style.figure(7.5, float(np.clip(6.6 * height / width, 2.5, 7)) + 1.2)
    ax = drawn.subplots()
    handles = draw_habitats(data.landscape, ax) + draw_sites(data.landscape, ax)
    if circles:
        sizes = 12 + 170 * captures / max(captures.max(), 1)
        look: dict[str, Any] = {"facecolor": "#00448844", "edgecolor": style.BLUE, "linewidth": 0.7, "zorder": 3.5}
        x, y = centres[captures > 0].T
        handles.append(ax.scatter(x, y, s=sizes[captures > 0], label="captures", **look))
    handles += _draw_positions(data, positions, ax) if np.isfinite(positions).any() else []
    handles += draw_moves(data, ax) if data.records.position_error is None else []
    ax.set(xlim=view[:, 0], ylim=view[:, 1])
    ax.locator_params(nbins=5)
    labels = [style.plain(handle.get_label(), 28) for handle in handles]
    drawn.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return drawn


def plot_records(data: StudyData) -> tuple[list["Figure"], bool]:
    """The ground that holds the records, and any close-up of the busiest sites; and whether it has circles."""
    sites = list(data.landscape.sites.values())
    centres, positions = _places(data)
    captures = by_site(data)[["marked", "recaptures"]].sum(axis=1).to_numpy()
    view = view_of(np.vstack([shapely.total_bounds(sites).reshape(2, 2), positions]))
    size = np.ptp(view, axis=0).max()
    site_size = float(np.sqrt(np.median(shapely.area(sites))))
    speck = site_size < _SPECK * size
    circles = speck or data.records.batches
    maps = [_draw(data, view, captures, circles)]
    half = _CLOSE * size / 2
    near = KDTree(centres).query_ball_point(centres, half, p=np.inf)
    busiest = max(near, key=lambda chosen: captures[chosen].sum())
    if speck and len(busiest) > 2 and captures[busiest].sum() >= _WORTHWHILE * captures.sum():
        close = view_of(shapely.total_bounds([sites[i] for i in busiest]).reshape(2, 2))
        maps[0].axes[0].fill(*shapely.box(*close.ravel()).exterior.xy, fill=False, lw=0.8, linestyle="--", zorder=6)
        maps.append(_draw(data, close, captures, site_size < _SPECK * np.ptp(close, axis=0).max()))
    return maps, circles
