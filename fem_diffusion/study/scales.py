"""Rough sizes read straight from the records, for sizing the mesh and starting a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.study.data import StudyData
from fem_diffusion.study.timeline import Timeline

_PAUSE = 3
"""A gap weighs at most as much as so many of the usual ones at a site, so that a winter is not the usual interval."""


def _median_gap(gaps: np.ndarray, longest: float = np.inf) -> float:
    """Each is weighed by its length, so that searches of one day at different hours do not count as intervals."""
    return float(np.quantile(gaps, 0.5, weights=np.minimum(gaps, longest), method="inverted_cdf"))


def _gap_at_a_site(timeline: Timeline) -> float:
    """The median time from one chance of capture to the next at the same site."""
    instant, site = timeline.occasions
    order = np.lexsort((instant, site))
    gaps = np.diff(timeline.instants[instant[order]])[np.diff(site[order]) == 0]
    return float(np.median(gaps)) if len(gaps) else np.inf


@dataclass(frozen=True)
class Scales:
    """A study's sizes of time and space, and rough values of its parameters."""

    interval: float
    """The usual time between searches."""
    duration: float
    area: float
    """Of the map, in m²."""
    site_area: float
    """Of a middling site."""
    D: float
    """Enough for the usual move between sites, and for the longest not to be absurd."""
    mu: float
    p: float
    stored_interval: float
    """`interval` with no limit on the weight of a pause. The default priors in files of formats 1 and 2 rest on it."""
    speed: float
    """The unit of the drift's coefficients: the power of 2 at which drift moves an animal about as far as diffusion
    does, in the `stored_interval`. Saved fits rely on this rule, and on that for D."""

    @property
    def rate(self) -> float:
        """Of a trap that takes a fair share of the animals that come near it."""
        return self.D / self.site_area

    @classmethod
    def of(cls, data: StudyData) -> "Scales":
        """The scales of a study with at least two instants."""
        timeline = Timeline.of(data)
        captures = data.records.captures
        instants = timeline.instants
        spans = timeline.spans
        stored_interval = _median_gap(np.diff(instants))
        interval = _median_gap(np.diff(instants), _PAUSE * _gap_at_a_site(timeline))
        outlines = np.array(list(data.landscape.sites.values()))
        site_area = float(np.median(shapely.area(outlines)))
        time = captures["time"].to_numpy(float)
        site = pd.Index(list(data.landscape.sites)).get_indexer(captures["site"])
        animal = captures["individual"].to_numpy()
        again = np.flatnonzero(animal[1:] == animal[:-1])

        # A move of length d in the active time t speaks for D = d² / 4t.
        place = shapely.get_coordinates(shapely.centroid(outlines))[site]
        if "x" in captures:
            position = captures[["x", "y"]].to_numpy(float)
            place = np.where(np.isnan(position), place, position)
        edges = np.append(spans.start, instants[-1])
        active = np.diff(np.interp(time, edges, np.append(0, np.cumsum(spans.activity * spans.length))))[again]
        squares = (np.diff(place, axis=0)[again] ** 2).sum(axis=1)
        moved = (squares > 0) & (active > 0)
        pace = squares[moved] / (4 * active[moved])
        by_moves = max(pace.mean(), pace.max() / 10) if moved.any() else 0.0
        # Unless positions show the moves, animals must at least be able to cross a part of their site.
        least_area = site_area / 10 if data.records.position_error is None or not moved.any() else 0.0
        D = float(max(by_moves, least_area / interval))
        stored_D = max(by_moves, least_area / stored_interval)
        speed = float(2 ** np.round(np.log2(stored_D / stored_interval) / 2))

        # Recaptures among the searches of its last site while an animal is known to be alive.
        effort = np.zeros((len(instants), len(outlines)))
        effort[timeline.trapping.emptied, timeline.trapping.site] = 1
        effort[timeline.search_instant, timeline.search_site] = timeline.effort
        searched = np.cumsum(effort, axis=0)
        instant = np.searchsorted(instants, time)
        chances = (searched[instant[again + 1], site[again]] - searched[instant[again], site[again]]).sum()
        p = float(np.clip((len(again) + 1) / (chances + 2) * 0.8, 0.02, 0.8))
        animals = len(time) - len(again)
        lifetime = np.diff(time)[again].sum() / animals + interval / p
        area = sum(shape.area for shape in data.landscape.habitats.values())
        return cls(
            interval, float(np.ptp(instants)), area, site_area, D, float(1 / lifetime), p, stored_interval, speed
        )
