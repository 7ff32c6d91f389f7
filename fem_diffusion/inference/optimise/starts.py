"""Starting values, derived from the data."""

from itertools import product

import numpy as np
from scipy.special import logit

from fem_diffusion.inference.objective.likelihood import Objective
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design
from fem_diffusion.study.scales import Scales

_APART = {"D": 0.8, "mu": -0.5, "k": 0.8, "p": 0.5, "rate": 0.5, "drift_x": 0.2, "drift_y": 0.2, "homing": -0.5}
"""How far the last class starts above the middle, and the first below it, on the link scales."""


def start_count(model: Model) -> int:
    """How many starts to try by default. Classes give the likelihood several peaks."""
    return 3 * (model.classes or 1) - 2


def _apart(design: Design) -> np.ndarray:
    """A change in `theta` that sets the classes apart, since a climb cannot leave a point where they are alike."""
    change = np.zeros(design.size)
    for name, predictor in design.predictors.items():
        if design.classes > 1 and CLASS in predictor.cells:
            rank = (predictor.cells[CLASS].iloc[predictor.anchors].astype(int).to_numpy() - 1) / (design.classes - 1)
            change[design.slices[name]] = _APART[name] * (2 * rank - 1)
    return change


def first_start(design: Design, scales: Scales, objective: Objective, weights: np.ndarray) -> np.ndarray:
    """Rough values of mu and p, with the best of a few ways to keep animals in their sites: a low k or a low D."""
    free = {name: part.stop > part.start for name, part in design.slices.items()}
    slowing = (1.0, 0.2) if free["D"] and not free["k"] else (1.0,)
    preference: tuple[float, ...] = (0.3, 0.03, 0.003) if free["k"] else (1.0,)
    if free["k"] and design.landscape.ground.rasters:  # k may as well rise with a raster as fall
        preference += (1.0,)
    catching = (1.0, 0.1) if free["rate"] else (1.0,)
    common = {"mu": np.log(scales.mu), "p": logit(scales.p), "homing": np.log(0.2 / scales.interval)}
    candidates = [
        design.start(D=np.log(scales.D * factor), k=np.log(k), rate=np.log(scales.rate * factor * share), **common)
        + _apart(design)
        for factor, k, share in product(slowing, preference, catching)
    ]
    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=lambda theta: np.nan_to_num(objective(theta, weights).loglik, nan=-np.inf))


def scattered_start(design: Design, first: np.ndarray, seed: int, index: int) -> np.ndarray:
    """Start number `index`: the first for 0, and otherwise a random one around it."""
    spread = design.constant(D=1.0, mu=0.7, k=1.5, p=0.7, rate=1.0, drift_x=0.3, drift_y=0.3, homing=1.0, share=1.0)
    return first + (index > 0) * spread * np.random.default_rng([seed, index]).standard_normal(design.size)
