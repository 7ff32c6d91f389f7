"""Whether a study's sites are patches of their own, and the sign in a fit of patches that the map lacks."""

import numpy as np
import shapely
from scipy.special import expit

from fem_diffusion.errors import Caution
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.rates import Rates

_POINTS_ON_OUTLINE = 16
_NEAR_EDGE = 0.05
"""An outline follows an edge if it is within this share of its site's width. Two maps of one patch differ a little."""
_AT_LIMIT = 0.02
"""A p within this of 1, or a chance of dying during the whole study within this of 0, is at its limit."""


def edges_bound_sites(landscape: Landscape) -> bool:
    """Whether most of the sites' outlines follow the edge of a habitat or of the map."""
    sites = np.array(list(landscape.sites.values()))
    along = (np.arange(_POINTS_ON_OUTLINE) + 0.5) / _POINTS_ON_OUTLINE
    points = shapely.line_interpolate_point(shapely.boundary(sites)[:, None], along, normalized=True)
    reach = _NEAR_EDGE * np.sqrt(shapely.area(sites))
    edges = shapely.STRtree(shapely.get_parts(shapely.boundary(list(landscape.habitats.values()))))
    on_edge = edges.query(points.ravel(), "dwithin", reach.repeat(_POINTS_ON_OUTLINE))[0]
    return len(np.unique(on_edge)) > points.size / 2


def missing_patch(data: StudyData, model: Model, rates: Rates) -> list[Caution]:
    """A warning, if the fitted `rates` have p at 1 and mu at 0, and no edge keeps the animals in the sites."""
    if not (isinstance(model.p, str) and isinstance(model.mu, str) and rates.p.size):
        return []
    duration = np.ptp(data.records.searches["time"].to_numpy(float))
    always_found = np.median(expit(rates.p)) > 1 - _AT_LIMIT
    never_dies = np.median(np.exp(rates.mu)) * duration < _AT_LIMIT
    if not (always_found and never_dies) or edges_bound_sites(data.landscape):
        return []
    text = (
        'If the sites are patches of habitat that the map does not show, add patch = "meadow" under [landscape], keep '
        'k = "~ habitat", and fit again. No edge on the map bounds the sites, so the fit can explain animals that stay '
        "in them only by p = 1 and mu = 0. Until that is settled, trust none of the estimates."
    )
    return [Caution("assumption", text)]
