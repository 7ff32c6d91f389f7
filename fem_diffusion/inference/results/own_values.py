"""The value of a parameter that each site, day or animal has of its own."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.quantities import Quantity, in_cells
from fem_diffusion.study import covariates
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import TABLE, to_natural
from fem_diffusion.study.quadrature import INDIVIDUAL, NODE
from fem_diffusion.study.usual import usual_values

_FINE_POINTS = 181
"""Across the quadrature's range, 0.05 standard deviations apart, which is finer than any interval is printed."""
_LEAST_CHANCE = 1e-30


def _kinds_of(design: Design, parameter: str, kind: str) -> list[str]:
    return [name for name, own in design.formulas[parameter].all_kinds.items() if own == kind]


def of_sites(design: Design, theta: np.ndarray) -> list[Quantity]:
    """Each site's value of each parameter that has patch quality or a random effect of the sites.

    It is for the usual animal and day. A site that spans habitats has that of its largest part.
    """
    landscape = design.landscape
    found = []
    for parameter, checked in design.formulas.items():
        on_ground = not TABLE[parameter].by_site
        if "site" not in (checked.all_kinds if on_ground else checked.grouping_kinds).values():
            continue
        own = _kinds_of(design, parameter, "site")
        places = landscape.site_table
        if on_ground:
            own += [name for name in _kinds_of(design, parameter, "habitat") if name not in landscape.rasters]
            places = landscape.classes.iloc[_largest_parcels(design) * landscape.ground.kinds]
        columns = usual_values(design, parameter, theta) | {name: places[name].to_numpy() for name in own}
        cells = pd.DataFrame(columns | {"site": list(landscape.sites)})
        found += _known(design, parameter, cells, "site")
    return found


def _largest_parcels(design: Design) -> np.ndarray:
    """Of each site."""
    parcels = design.landscape.ground.parcels
    assert parcels is not None
    table = pd.DataFrame({"site": parcels.site, "area": shapely.area(parcels.outlines)})
    return np.asarray(table[table["site"] >= 0].groupby("site")["area"].idxmax())


def of_days(design: Design, theta: np.ndarray) -> list[Quantity]:
    """Each day's value of each parameter with a random effect of the days, for the usual animal and place."""
    found = []
    for parameter, checked in design.formulas.items():
        if "day" in checked.grouping_kinds.values():
            times = np.sort(design.observed(parameter, "time").unique())
            days = covariates.days(design.data, times)[
                list(dict.fromkeys(["time", *_kinds_of(design, parameter, "day")]))
            ]
            usual = usual_values(design, parameter, theta)
            cells = days.assign(**{name: value for name, value in usual.items() if name not in days})
            found += _known(design, parameter, cells, "time")
    return found


def _known(design: Design, parameter: str, cells: pd.DataFrame, key: str) -> list[Quantity]:
    cells = cells[~design.linear[parameter].needs_dropped_term(cells)]
    return [one for one in in_cells(design, parameter, cells, [key]) if np.isfinite(one.vector).all()]


def of_animals(fit: FitResult) -> list[dict[str, Any]]:
    """Rows of estimates: each animal's value of each parameter with `(1 | individual)`, on a usual day and place.

    They are the median and the 95% range, given the animal's history, with the fit's coefficients taken as known.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    design = fit.design
    names = fit.data.records.individuals.index
    rows = []
    for effect, node_z in zip(design.animal_effects, design.component_z.T, strict=True):
        nodes = np.unique(node_z)
        fine = np.linspace(nodes[0], nodes[-1], _FINE_POINTS)
        links = []
        chances = []
        for number in range(design.classes):
            components = design.component_class == number
            at_nodes = (nodes[:, None] == node_z[components]) @ fit.class_chances[components]
            # A normal density is a parabola in the log, which a cubic spline follows exactly.
            chances.append(np.exp(CubicSpline(nodes, np.log(at_nodes + _LEAST_CHANCE))(fine)))
            medians = _median_links(fit, effect.parameter, design.first_group + components.argmax())
            links.append(medians + effect.sd(fit.theta) * fine[:, None])
        for name, link, chance in zip(names, np.vstack(links).T, np.vstack(chances).T, strict=True):
            order = np.argsort(link)
            below = (np.cumsum(chance[order]) - chance[order] / 2) / chance.sum()
            values = to_natural(effect.parameter, np.interp([0.5, 0.025, 0.975], below, link[order]))
            limits = dict(zip(("estimate", "lower", "upper"), values.tolist(), strict=True))
            rows.append({"parameter": effect.parameter, "where": {INDIVIDUAL: name}, **limits})
    return rows


def _median_links(fit: FitResult, parameter: str, groups: np.ndarray) -> np.ndarray:
    """The link of the median animal of each of some groups. k is that on the first ground other than the reference."""
    design = fit.design
    predictor = design.linear[parameter]
    held = dict.fromkeys(predictor.cells, np.nan) | usual_values(design, parameter, fit.theta)
    if parameter == "k":
        other = predictor.cells[~predictor.at_baseline(predictor.cells)].iloc[0]
        held |= {name: other[name] for name in predictor.baseline_levels}
    traits = design.groups.drop(columns=NODE)
    cells = traits.assign(**{name: value for name, value in held.items() if name not in traits})
    return np.asarray(design.link_in(parameter, cells, fit.theta)[groups])
