"""Rough sizes read straight from the records, for sizing the mesh and starting a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.study.data import StudyData
from fem_diffusion.study.timeline import Timeline


@dataclass(frozen=True)
class Scales:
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

    @property
    def rate(self) -> float:
        """Of a trap that takes a fair share of the animals that come near it."""
        return self.D / self.site_area

    @property
    def speed(self) -> float:
        """The power of 2 at which drift moves an animal about as far in an interval as diffusion does.

        It is the unit of the drift's coefficients, so saved fits rely on this rule, and on those for D and `interval`.
        """
        return float(2 ** np.round(np.log2(self.D / self.interval) / 2))

    @classmethod
    def of(cls, data: StudyData) -> "Scales":
        """The scales of a study with at least two instants."""
        timeline = Timeline.of(data)
        captures = data.records.captures
        instants = timeline.instants
        spans = timeline.spans
        gaps = np.diff(instants)
        duration = float(np.ptp(instants))
        interval = float(np.quantile(gaps, 0.5, weights=gaps, method="inverted_cdf"))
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
        D = max(pace.mean(), pace.max() / 10) if moved.any() else 0.0
        if data.records.position_error is None or not moved.any():
            D = max(D, site_area / (10 * interval))

        # Recaptures among the searches of its last site while an animal is known to be alive.
        effort = np.zeros((len(instants), len(outlines)))
        effort[timeline.trapping.emptied, timeline.trapping.site] = 1
        effort[timeline.search_instant, timeline.search_site] = timeline.effort
        searched = np.cumsum(effort, axis=0)
        instant = np.searchsorted(instants, time)
        chances = (searched[instant[again + 1], site[again]] - searched[instant[again], site[again]]).sum()
        p = np.clip((len(again) + 1) / (chances + 2) * 0.8, 0.02, 0.8)
        animals = len(time) - len(again)
        lifetime = np.diff(time)[again].sum() / animals + interval / p
        area = sum(shape.area for shape in data.landscape.habitats.values())
        return cls(interval, duration, area, site_area, float(D), float(1 / lifetime), float(p))
