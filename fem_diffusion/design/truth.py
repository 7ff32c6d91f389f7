"""The coefficients at which a planned study's model has the values that are taken as true."""

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.study.classes import Mixture
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import PARAMETERS, TABLE, link_of
from fem_diffusion.study.rates import Rates, Values
from fem_diffusion.text import counted

_END_OF_RANGE = {"log": 30.0, "logit": 20.0, "identity": np.inf}
"""On each link scale, what stands for a value of 0, or a chance of 1."""


def coefficients(design: Design, rates: Rates, class_shares: np.ndarray | None = None) -> np.ndarray:
    """The fixed coefficients at which a model has these rates, and any classes these shares. It must be able to."""
    links = rates._asdict()
    if class_shares is not None:
        log_shares = np.log(np.maximum(class_shares, 1e-12))
        links["share"] = log_shares - log_shares[:1]
    parts = []
    for name, predictor in design.linear.items():
        end = _END_OF_RANGE[link_of(name)]
        link = np.clip(np.broadcast_to(links[name], predictor.index.shape), -end, end).ravel()
        cell = predictor.index.ravel()
        offset = np.clip(predictor.offset, -end, end)
        used, first = np.unique(cell, return_index=True)
        parts.append(np.linalg.lstsq(predictor.matrix[used], link[first] - offset[used])[0])
        if np.abs((predictor.matrix @ parts[-1] + offset)[cell] - link).max(initial=0) > 1e-3:
            rule = getattr(design.model, name)
            raise InputError(
                f"{design.data.source}: the model '{design.name}' has {name} = {rule!r:.60}, which cannot take the "
                f"values given for {name}. Choose a model that can, or give values that suit this one."
            )
    return np.concatenate(parts)


def theta_of_fit(design: Design, fit: FitResult) -> np.ndarray:
    """A fit's estimates as the `theta` of its model in another study.

    Each group, site and day keeps its random effect, and one that the fit lacked has none.
    """
    own = fit.design
    typical = fit.theta.copy()
    typical[own.free :] = 0
    typical[[effect.spread for effect in own.animal_effects]] = -np.inf
    class_shares = design.by_class(np.exp(own.log_shares(typical, design)))
    theta = np.zeros(design.size)
    theta[: design.fixed] = coefficients(design, own.rates_for(design, typical), class_shares)
    theta[design.fixed : design.free] = fit.theta[own.fixed : own.free]
    for new, fitted in zip(design.animal_effects, own.animal_effects, strict=True):
        theta[new.spread] += np.log(fitted.unit / new.unit)
    for ours, theirs in zip(design.effects, own.effects, strict=True):
        theta[ours.spread] += np.log(theirs.unit / ours.unit)
        effects = np.append(fit.theta[theirs.part], 0.0)  # the last serves the level -1, which is unknown
        theta[ours.part] = effects[theirs.levels.get_indexer(ours.levels)] * theirs.unit / ours.unit
    return theta


def theta_of_values(design: Design, values: Values) -> np.ndarray:
    """The `theta` at which a model gives all animals these values."""
    place = f"{design.data.source}: the model '{design.name}'"
    by_site = design.landscape.ground.parcels is not None
    shares = list(values.shares) if isinstance(values, Mixture) else [1.0]
    if design.effects or design.animal_effects:
        raise InputError(f"{place} has random effects, and plain values give no spread for them. Give a fit of it.")
    if design.landscape.ground.rasters:
        raise InputError(f"{place} has rasters, and plain values do not say what they do. Give a fit of it.")
    if values.in_parcels and not by_site:
        raise InputError(
            f"{place} takes all sites alike, and the values have site_factors. Choose a model with an attribute of "
            "the sites in D, mu or k, or give values that do not differ by site."
        )
    if len(shares) != design.classes:
        raise InputError(
            f"{place} has {counted(design.classes, 'class', 'classes')} of animal, and the values have {len(shares)}. "
            "Choose a model with as many, or give values with as many `classes`."
        )
    rates = values.rates(design.timeline).of_groups(np.arange(len(design.groups)) % design.classes)
    if by_site and not values.in_parcels:
        habitat = design.landscape.habitat_of_class
        of_ground = [name for name in PARAMETERS if not TABLE[name].by_site]
        rates = rates._replace(**{name: getattr(rates, name)[..., habitat] for name in of_ground})
    return coefficients(design, rates, np.array(shares)[:, None])
