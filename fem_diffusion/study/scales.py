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

    @classmethod
    def of(cls, data: StudyData) -> "Scales":
        """The scales of a study with at least two instants."""
        timeline, captures = Timeline.of(data), data.records.captures
        instants, spans = timeline.instants, timeline.spans
        gaps, duration = np.diff(instants), float(np.ptp(instants))
        interval = float(np.quantile(gaps, 0.5, weights=gaps, method="inverted_cdf"))
        outlines = np.array(list(data.landscape.sites.values()))
        site_area = float(np.median(shapely.area(outlines)))
        time, site = (
            captures["time"].to_numpy(float),
            pd.Index(list(data.landscape.sites)).get_indexer(captures["site"]),
        )
        animal = captures["individual"].to_numpy()
        again = np.flatnonzero(animal[1:] == animal[:-1])

        active = np.interp(
            time, np.append(spans.start, instants[-1]), np.append(0, np.cumsum(spans.activity * spans.length))
        )
        moves = again[(site[again] != site[again + 1]) & (active[again + 1] > active[again])]
        centres = shapely.centroid(outlines)
        pace = shapely.distance(centres[site[moves]], centres[site[moves + 1]]) ** 2 / (4 * np.diff(active)[moves])
        D = max(pace.mean(), pace.max() / 10) if len(moves) else 0.0

        # Recaptures among the searches of its last site while an animal is known to be alive.
        effort = np.zeros((len(instants), len(outlines)))
        effort[timeline.search_instant, timeline.search_site] = timeline.effort
        searched, instant = np.cumsum(effort, axis=0), np.searchsorted(instants, time)
        chances = (searched[instant[again + 1], site[again]] - searched[instant[again], site[again]]).sum()
        p = np.clip((len(again) + 1) / (chances + 2) * 0.8, 0.02, 0.8)
        animals = len(time) - len(again)
        lifetime = np.diff(time)[again].sum() / animals + interval / p
        return cls(
            interval,
            duration,
            sum(shape.area for shape in data.landscape.habitats.values()),
            site_area,
            float(max(D, site_area / (10 * interval))),
            float(1 / lifetime),
            float(p),
        )
