"""The dispersal kernel: the chance of dying farther than each distance from the release, on the real map."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from fem_diffusion.errors import Caution, InputError
from fem_diffusion.fem.sharing import parts
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import PRECISE
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.predict.following import Follower
from fem_diffusion.predict.motion import Motion
from fem_diffusion.predict.occupancy import FLOOR, keys_of
from fem_diffusion.predict.refinement import LIFETIME, Comparison, adjoint_weights, indicators, worst
from fem_diffusion.predict.releases import Release, origins, releases_of
from fem_diffusion.predict.setting import Setting
from fem_diffusion.predict.tabulation import Table, tabulate
from fem_diffusion.study.data import StudyData

MAX_DISTANCES = 100
_QUARTERINGS = 3
"""Of a triangle that a circle crosses. In each part the circle is taken as straight, which moves it by under a
thousandth of its radius if the triangle is no larger than that. One more costs four times as much."""
_ROUND = np.array([1, 2, 3, 5, 7])
_FELT = 0.01
"""The share of deaths beyond the map's nearest edge, above which that edge is said to shape the kernel."""


def _share_above_zero(corners: np.ndarray) -> np.ndarray:
    """Of a triangle's area, for a linear function with these (..., 3) values at its corners."""
    low = corners.min(axis=-1)
    high = corners.max(axis=-1)
    middle = corners.sum(axis=-1) - low - high
    with np.errstate(divide="ignore", invalid="ignore"):
        cut = np.where(
            middle > 0, 1 - low**2 / ((middle - low) * (high - low)), high**2 / ((high - middle) * (high - low))
        )
    return np.where(low >= 0, 1.0, np.where(high <= 0, 0.0, cut))


class _Outside:
    """Integrals of w outside circles round one origin: whole triangles, and the parts of those that a circle cuts."""

    def __init__(self, space: Space, origin: np.ndarray, radii: np.ndarray) -> None:
        self._space = space
        self._count = len(radii)
        corners = space.mesh.points[space.mesh.triangles] - origin
        farthest = np.linalg.norm(corners, axis=2).max(axis=1)
        self._rings = np.searchsorted(radii, _nearest(corners), side="right")
        """Of each triangle, the number of circles that it lies wholly outside."""
        cut = (np.arange(len(radii))[:, None] >= self._rings) & (radii[:, None] < farthest)
        self._circle, self._triangle = np.nonzero(cut)
        points, of_parts = np.unique(parts(_QUARTERINGS).reshape(-1, 3), axis=0, return_inverse=True)
        excess = np.linalg.norm(points @ corners[self._triangle], axis=2) - radii[self._circle, None]
        integrals = np.array([part.integrals for part in space.element.on_parts(_QUARTERINGS)])
        self._moments = _share_above_zero(excess[:, of_parts.reshape(-1, 3)]) @ integrals

    def __call__(self, w: np.ndarray, whole: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """By circle. `whole` is w's mean in each triangle, and `weight` the triangle's area times the factor."""
        by_ring = np.bincount(self._rings, whole * weight, self._count + 1)
        cut = (np.append(w, 0)[self._space.dofs[self._triangle]] * self._moments).sum(axis=1) * weight[self._triangle]
        return np.asarray(np.cumsum(by_ring[::-1])[::-1][1:] + np.bincount(self._circle, cut, self._count))


def _nearest(corners: np.ndarray) -> np.ndarray:
    """The distance from (0, 0) to each of some (triangles, 3, 2)."""
    sides = np.roll(corners, -1, axis=1) - corners
    along = np.clip(-(corners * sides).sum(axis=2) / (sides**2).sum(axis=2), 0, 1)
    turns = corners[..., 0] * sides[..., 1] - corners[..., 1] * sides[..., 0]
    inside = (turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)
    return np.where(inside, 0.0, np.linalg.norm(corners + along[..., None] * sides, axis=2).min(axis=1))


def _triangle_means(space: Space) -> sparse.csr_array:
    """(triangles, unknowns): the matrix that gives w's mean in each."""
    triangle, function = np.nonzero(space.dofs >= 0)
    entries = (space.element.integrals[function], (triangle, space.dofs[triangle, function]))
    return sparse.csr_array(entries, shape=(len(space.mesh), space.size))


@dataclass(frozen=True, eq=False)
class _Question:
    releases: Sequence[Release]
    origins: np.ndarray
    radii: np.ndarray
    times = LIFETIME

    def on(self, space: Space, pairs: int = PRECISE) -> Callable[[Cohort], np.ndarray]:
        circles = [_Outside(space, origin, np.append(0, self.radii)) for origin in self.origins]
        means = _triangle_means(space)

        def read(w: np.ndarray, factor: np.ndarray, batch: slice) -> np.ndarray:
            weight = space.mesh.areas * space.means(factor)
            columns = zip(circles[batch], w.T, (means @ w).T, strict=True)
            return np.array([outside(column, whole, weight) for outside, column, whole in columns])

        follower = Follower(space, self.releases, read, pairs)

        def answer(cohort: Cohort) -> np.ndarray:
            died = follower.totals(cohort, np.inf).died
            left = 1 - died[:, :1] if space.landscape.boundary == "absorbing" else 0.0
            return np.asarray(died[:, 1:] + left)

        return answer

    def compare(self, plain: Space, richer: Space, cohort: Cohort) -> Comparison:
        rough = self.on(plain)(cohort)
        fine = self.on(richer)(cohort)

        def load(motion: Motion, batch: slice) -> np.ndarray:
            weights = adjoint_weights(rough[batch], fine[batch], FLOOR)
            by_ring = np.column_stack([np.zeros(len(weights)), weights.cumsum(axis=1)])
            if richer.landscape.boundary == "absorbing":  # those that leave are beyond every circle
                by_ring -= by_ring[:, -1:]
            rings = np.searchsorted(self.radii, np.linalg.norm(richer.mesh.centres - self.origins[batch, None], axis=2))
            dying = richer.mesh.areas * richer.means(motion.k * motion.mu)
            return np.asarray(_triangle_means(richer).T @ (np.take_along_axis(by_ring, rings, axis=1) * dying).T)

        difference = worst(rough, fine, FLOOR)
        return Comparison(rough, fine, difference, lambda: indicators(richer, cohort, self.releases, np.inf, load))


def usual_distances(setting: Setting) -> list[float]:
    """Round distances that span the kernel, and stay within the map."""
    rates = setting.cohort.simplified.rates
    reach = np.sqrt(rates["D"] / (rates["mu"] + rates["homing"] + 1e-12))
    largest = min(5 * reach.max(), np.ptp(setting.mesh.points, axis=0).max() / 2)
    series = np.outer(10.0 ** (np.floor(np.log10(largest)) + np.arange(-2, 1)), _ROUND).ravel()
    return [float(f"{value:.1g}") for value in series[series <= largest][-9:]]


def _checked(distances: Any) -> np.ndarray:
    given = list(distances) if np.ndim(distances) == 1 else [distances]
    for one in given or [distances]:
        if isinstance(one, bool) or not isinstance(one, numbers.Real) or not 0 <= float(one) <= 1e8:
            raise InputError(f"The distance is {one!s:.60}. Give a number of metres, from 0 to 1e8.")
    if len(given) > MAX_DISTANCES:
        raise InputError(f"{len(given):,} distances is over the limit of {MAX_DISTANCES}. Give fewer.")
    return np.unique(np.array(given, dtype=float))


def observed_moves(data: StudyData) -> np.ndarray:
    """For each recaptured animal, the metres from its first capture to its last: by positions, or else centroids."""
    captures = data.records.captures
    sites = data.landscape.sites
    centres = shapely.get_coordinates(shapely.centroid(list(sites.values())))
    places = pd.DataFrame(centres, list(sites), ["x", "y"]).reindex(captures["site"]).set_axis(captures.index)
    if "x" in captures:
        places = captures[["x", "y"]].astype(float).fillna(places)
    animals = places.groupby(captures["individual"])
    return np.asarray(np.linalg.norm((animals.last() - animals.first())[animals.size() > 1].to_numpy(), axis=1))


def _edge_cautions(setting: Setting, centres: np.ndarray, radii: np.ndarray, beyond: np.ndarray) -> tuple[str, ...]:
    """A warning if a distance reaches past the map on every side, and many animals get near that far."""
    landscape = setting.data.landscape
    west, south, east, north = shapely.total_bounds(list(landscape.habitats.values()))
    gaps = np.abs(np.stack([centres - (west, south), centres - (east, north)])).min(axis=0)
    room = gaps.max(axis=1)  # a stream's banks are no fault of the map
    near_edge = np.array([np.interp(0.7 * one, radii, row, left=0) for one, row in zip(room, beyond, strict=True)])
    if not ((near_edge > _FELT) & (radii[-1] > 0.7 * room)).any():
        return ()
    effect = (
        "Those that leave it count as beyond every distance"
        if landscape.boundary == "absorbing"
        else "It turns them back"
    )
    text = (
        f"Animals reach the map's edge, as little as {room.min():,.0f} m from a release. {effect}, which shapes the "
        "longest distances. If the real ground goes on, widen the map."
    )
    return (Caution("assumption", text),)


def distances(setting: Setting, distances: Any, release: Any = None) -> Table:
    """The chance of dying farther than each of some distances, in metres, from the point or the site's centroid."""
    landscape = setting.data.landscape
    releases = releases_of(setting.data, release)
    radii = _checked(distances)
    centres = origins(landscape, releases)
    table, _ = tabulate(
        setting,
        _Question(releases, centres, radii),
        kind="distances",
        title="The chance of dying farther than each distance (m) from the release",
        keys=keys_of(releases, distance=radii),
        quantities=("beyond",),
        most=1,
    )
    found = _edge_cautions(setting, centres, radii, table.estimate.reshape(len(releases), -1))
    table = replace(table, warnings=table.warnings + found, observed=observed_moves(setting.data))
    if len(releases) == 1:
        return table
    by_area = all(one.point is None for one in releases)
    weights = np.array([landscape.sites[one.name].area if by_area else 1.0 for one in releases])

    def mean(numbers: np.ndarray) -> np.ndarray:
        by_release = numbers.reshape(*numbers.shape[:-2], len(releases), len(radii), 1)
        return np.asarray(np.average(by_release, axis=-3, weights=weights))

    title = f"The mean of the {len(releases):,} releases{', weighted by their area' * by_area}"
    overall = table.derived(mean, title=title, keys=pd.DataFrame({"site": "all", "distance": radii}))
    return replace(table, related={"overall": overall})
