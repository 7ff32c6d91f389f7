"""Three numbers that mean the same in every model, by which to see how far a term moves the answers."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.simulate.animals import Animals
from fem_diffusion.simulate.outcomes import Outcomes, Starts, places_of
from fem_diffusion.simulate.records import first_captures
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.scales import Scales
from fem_diffusion.study.timeline import Timeline

_CERTAIN = 30.0
"""On the link scales: a p of 1, and with the opposite sign a mu of 0."""


def _over_season(link: np.ndarray, timeline: Timeline) -> np.ndarray:
    """(groups, classes of ground): the mean over time of a parameter on its link scale."""
    return np.asarray(np.average(link, axis=1, weights=timeline.spans.length))


def _emigration(fit: FitResult) -> float | None:
    """The model is run for one interval with no deaths, and then each animal's site is searched with p = 1."""
    data = fit.data
    timeline = fit.design.timeline
    first = first_captures(data.records).dropna(subset="site")[["individual", "time", "site", "released"]]
    active = Scales.of(data).interval * np.average(timeline.spans.activity, weights=timeline.spans.length)
    if first.empty or not active > 0:
        return None
    records = replace(
        data.records,
        captures=first.assign(time=0.0),
        searches=pd.DataFrame({"time": active, "site": list(data.landscape.sites), "effort": 1.0}),
        traps=data.records.traps.iloc[:0],
        activity=data.records.activity.iloc[:0],
    )
    trial = replace(data, records=records)

    animals = Animals.at(fit.design, fit.theta)
    groups = len(animals.rates.D)
    catching = {"p": np.full((groups, len(data.landscape.sites)), _CERTAIN), "rate": np.empty((groups, 0))}
    moving = {name: link for name, link in animals.rates._asdict().items() if name not in catching}
    rates = Rates(**catching, **{name: _over_season(link, timeline)[:, None] for name, link in moving.items()})
    rates = rates._replace(mu=np.full(rates.mu.shape, -_CERTAIN))
    layout = Layout.of(Timeline.of(trial), fit.design.layout.group, rates, rates)

    places, site = places_of(trial, fit.space.pieces, first)
    starts, start = Starts.of(places, animals.group[first.index], np.array(0), site[:, None])
    every = np.arange(len(starts))
    stays = Outcomes(trial, layout, fit.solver).chances(starts, every, np.ones_like(every), starts.place)(rates)
    return float(np.clip(1 - (stays[start] * animals.share[first.index]).sum(axis=1).mean(), 0, 1))


def headline(fit: FitResult) -> dict[str, float | None]:
    """Of the marked animals, over the season:

    - `D`, the geometric mean in the reference habitat;
    - `mu`, the one mortality there that gives their mean survival over half of the study;
    - `emigration`, the share of the living that are outside their first site one usual interval after marking.
    """
    design = fit.design
    typical = fit.theta.copy()
    for effect in design.effects:
        if effect.crosses_animals:
            typical[effect.part] = 0
    animals = Animals.at(design, typical)
    reference = design.landscape.reference_class
    log_D = _over_season(animals.rates.D, design.timeline)[animals.group, reference]
    mu = _over_season(np.exp(animals.rates.mu), design.timeline)[animals.group, reference]
    # A class that never dies would decide a mean lifetime, and one that dies at once a mean of mu.
    horizon = design.timeline.spans.length.sum() / 2
    log_survival = logsumexp(-mu * horizon, b=animals.share / animals.share.sum())
    return {
        "D": float(np.exp(np.average(log_D, weights=animals.share))),
        "mu": max(float(-log_survival / horizon), 0.0) if mu.any() else 0.0,
        "emigration": _emigration(fit),
    }
