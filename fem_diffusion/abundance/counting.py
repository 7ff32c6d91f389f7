"""The estimates at a fit, and their draws: the coefficients are drawn, the animals weighed at random, and the number of
animals that were missed is then a Poisson count."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_diffusion.abundance.catches import Catches
from fem_diffusion.abundance.estimator import Estimator, Numbers
from fem_diffusion.abundance.exposure import Reach, nominal_catch
from fem_diffusion.abundance.interpolation import Near
from fem_diffusion.abundance.kinds import Kinds
from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.progress import stage

DRAWS = 1000
"""They place a limit within about 2% of the interval's width."""
HECTARE = 1e4
_LOOSE = 0.05
"""A quantity has no interval if a step of 1, in a direction that the fit leaves open, changes it by this share."""
_MOST_ANIMALS = 1e15


@dataclass(frozen=True, eq=False)
class Sampled:
    """Some quantities at the fit, and in each draw along a first axis. The draws of an undetermined one are NaN."""

    estimate: np.ndarray
    draws: np.ndarray

    def rows(self) -> list[dict[str, Any]]:
        """`estimate, lower, upper` of each."""
        lower, upper = np.quantile(self.draws, [0.025, 0.975], axis=0, method="nearest")
        columns = np.column_stack([self.estimate, np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)])
        keys = ("estimate", "lower", "upper")
        return [
            {key: x if np.isfinite(x) else None for key, x in zip(keys, row, strict=True)} for row in columns.tolist()
        ]


@dataclass(frozen=True, eq=False)
class Counted:
    """The abundance in one landscape."""

    catches: Catches
    labels: list[dict[str, Any]]
    quantities: dict[str, Sampled]
    """`total`, `groups` and `present`. With traps also `density`, `factor` and the groups' `factors`."""
    warnings: list[str]


def wald_draws(fit: FitResult, seed: int) -> np.ndarray:
    """Coefficients from the normal distribution that the fit's curvature gives, in opposite pairs."""
    values, vectors = np.linalg.eigh(fit.information.covariance)
    normal = np.random.default_rng([seed, 0]).standard_normal((DRAWS // 2, len(values)))
    moves = normal @ (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
    return np.asarray(fit.theta + np.vstack([moves, -moves]))


def open_directions(fit: FitResult) -> np.ndarray:
    """Coefficients one step from the fit, each way, in each direction that the data do not determine."""
    return np.asarray(fit.theta + np.vstack([fit.information.flat.T, -fit.information.flat.T]))


def _recorded(kinds: Kinds, catches: Catches) -> tuple[Catches, list[str]]:
    """Without the rounds in which unmarked animals were not written down."""
    rates = kinds.rates(kinds.fit.theta)
    searches = nominal_catch(catches, rates._replace(rate=np.full(rates.rate.shape, -np.inf)))
    rounds = catches.unrecorded(searches.max(axis=(0, 2)))
    text = (
        f"At {listing(catches.times[one] for one in rounds)}, all of the {catches.caught[rounds].sum():,.0f} animals "
        "caught had marks, which is too unlikely. It seems that unmarked ones were not recorded, so that is left out "
        "of `present` and `total`. Give their number in data.encounters."
    )
    return (catches.without(rounds), [Caution("assumption", text)]) if len(rounds) else (catches, [])


class _Summary:
    def __init__(self, kinds: Kinds, catches: Catches) -> None:
        self.catches = catches
        trapping = catches.timeline.trapping
        self._member = (kinds.label == np.arange(kinds.label.max() + 1)[:, None]).astype(float)
        cell = catches.cell_at[trapping.emptied, trapping.site]
        effort = (trapping.effort * catches.timeline.spans.length[trapping.span])[cell >= 0]
        self._effort = np.bincount(cell[cell >= 0], effort, catches.visited.size).reshape(catches.visited.shape)

    def __call__(
        self, numbers: Numbers, own: Numbers, reach: Reach, nominal: np.ndarray, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        """`own` are those at the fit. With `rng` the animals that were missed are drawn, and not just expected."""

        def realised(mean: np.ndarray) -> np.ndarray:
            mean = np.clip(np.nan_to_num(mean), 0, _MOST_ANIMALS)
            return mean if rng is None else rng.poisson(mean).astype(float)

        missed = self._member @ (numbers.total - numbers.known)
        known = self._member @ own.known
        found = {"total": known.sum() + realised(missed.sum(keepdims=True)), "groups": known + realised(missed)}
        # Half an animal more, as by Jeffreys' prior, gives an empty round an upper limit.
        half = 0.0 if rng is None else rng.gamma(0.5, size=own.present.shape[1])
        mix = own.caught.sum(axis=1) / max(own.caught.sum(), 1e-300)
        present = numbers.present.sum(axis=0) + half * (mix @ numbers.gain)
        caught = numbers.caught.sum(axis=0) + half
        if not self.catches.trapped:
            return found | {"present": own.caught.sum(axis=0) + realised(present - caught)}
        density = numbers.density.sum(axis=0) + half * (mix @ (numbers.gain / reach.room.sum(axis=2)))
        swept = (nominal * reach.efficiency * reach.room * (self._effort > 0)).sum(axis=(1, 2))
        factor = HECTARE * self._effort.sum() / swept
        share = mix + 1e-12
        return found | {
            "present": present,
            "density": HECTARE * density,
            "factor": np.array([share @ factor / share.sum()]),
            "factors": self._member @ (share * factor) / (self._member @ share),
        }


def count_animals(fit: FitResult, thetas: np.ndarray, probes: np.ndarray, rng: np.random.Generator) -> Counted:
    """With one draw for each of the `thetas`. Whatever changes at the `probes` is not determined."""
    catches = Catches.of(fit.data)
    kinds = Kinds(fit, catches)
    found = catches.doubts()
    catches, unrecorded = _recorded(kinds, catches)
    if not catches.caught.any():
        raise InputError(f"{fit.data.source}: no animal of the population was caught in a search or a trap.")
    near = Near(kinds, catches, np.vstack([fit.theta, probes, thetas]))
    estimator = Estimator(catches, kinds.of_animal, kinds.count)
    summary = _Summary(kinds, catches)
    unmarked = catches.in_cells(catches.encounters)
    own = estimator(*near.at(0), unmarked)

    def at(row: int, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        reach, nominal, weight = near.at(row)
        if rng is None:
            return summary(estimator(reach, nominal, weight, unmarked), own, reach, nominal)
        numbers = estimator(reach, nominal, weight * rng.exponential(size=weight.shape[1]), rng.gamma(unmarked))
        return summary(numbers, own, reach, nominal, rng)

    estimates = at(0)
    probed = [at(1 + row) for row in range(len(probes))]
    drawn = []
    with stage("Drawing the animals that were missed", len(thetas)) as step, np.errstate(all="ignore"):
        for row in range(len(thetas)):
            drawn.append(at(1 + len(probes) + row, rng))
            step()
    quantities = {}
    loose = []
    for name, estimate in estimates.items():
        draws = np.array([one[name] for one in drawn])
        for one in probed:
            draws[:, ~(np.abs(one[name] - estimate) <= _LOOSE * estimate)] = np.nan
        quantities[name] = Sampled(estimate, draws)
        if np.isnan(draws).any() and name != "factors":
            loose.append(f"`{name}`")
    if loose:
        text = (
            f"Some or all of {listing(loose)} rest on what the fit does not determine. Those estimates mean little, "
            "and have no intervals. Simplify the model, or fix a parameter."
        )
        found.append(Caution("not_determined", text))
    return Counted(catches, kinds.labels, quantities, unrecorded + found + kinds.warnings + near.doubts())
