"""The estimates at a fit, and their draws: the coefficients are drawn, the animals weighed at random, and the number of
animals that were missed is then a Poisson count."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from fem_diffusion.abundance.area import Area
from fem_diffusion.abundance.catches import Catches
from fem_diffusion.abundance.estimator import Estimator, Numbers
from fem_diffusion.abundance.exposure import Reach, nominal_catch
from fem_diffusion.abundance.interpolation import Interpolation
from fem_diffusion.abundance.kinds import Grouping, Kinds
from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.geometry.planar import HECTARE
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.progress import stage

DRAWS = 1000
"""They place a limit within about 2% of the interval's width."""
_LOOSE = 0.05
"""A quantity has no interval if a step of 1, in a direction that the fit leaves open, changes it by this share."""
_CHANCE_FALLS = 0.1
"""The share of the rounds whose recruitment may lie wholly below 0 by chance. Where none emerge it is 0.025."""
_MOST_ANIMALS = 1e15
"""Short of where NumPy's Poisson draws fail."""
_NO_PIVOT = 1e-12
"""It keeps the recruits finite where no new animal would reach a site."""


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
    area: Area
    hectares: np.ndarray
    """Of each site."""
    groups: list[dict[str, Any]]
    """The labels of the totals by group."""
    seen: list[dict[str, Any]]
    """The labels of the groups that are followed through the season."""
    quantities: dict[str, Sampled]
    """See `_Summary`."""
    warnings: list[str]
    homing: bool


def wald_draws(fit: FitResult, seed: int) -> np.ndarray:
    """Coefficients from the normal distribution of the fit's covariance, in opposite pairs."""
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
        "caught were already marked, though many unmarked ones were to be expected. Those were probably not recorded, "
        "so these catches are left out of the abundance. If you counted them, list them in data.encounters."
    )
    return (catches.without(rounds), [Caution("assumption", text)]) if len(rounds) else (catches, [])


class _Summary:
    """The quantities that are reported, each as a flat array."""

    def __init__(self, catches: Catches, groups: Grouping, seen: Grouping, own: Numbers) -> None:
        """`own` are the numbers at the fit."""
        self._catches = catches
        self._groups = groups.members
        self._seen = seen.members
        self._own = own
        self._mix = own.caught.sum(axis=1) / max(own.caught.sum(), 1e-300)
        trapping = catches.timeline.trapping
        cell = catches.cell_at[trapping.emptied, trapping.site]
        effort = (trapping.effort * catches.timeline.spans.length[trapping.span])[cell >= 0]
        self._effort = np.bincount(cell[cell >= 0], effort, catches.visited.size).reshape(catches.visited.shape)

    def __call__(
        self, numbers: Numbers, reach: Reach, nominal: np.ndarray, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        """With `rng` the animals that were missed are drawn, and not just expected."""
        missed = self._groups @ (numbers.total - numbers.known)
        known = self._groups @ self._own.known
        found = {"total": known.sum() + _realised(missed.sum(keepdims=True), rng)}
        found["groups"] = known + _realised(missed, rng)
        found["present"] = self._present(numbers, np.ones((1, len(self._mix))), rng)
        found["present_by_group"] = self._present(numbers, self._seen, rng)

        room = reach.room.sum(axis=2)
        extra = _half_animals(room.shape[1], rng) * (self._mix @ (numbers.gain / room))
        found["density"] = HECTARE * (numbers.density.sum(axis=0) + extra)
        chances = self._mix @ (nominal * reach.efficiency).sum(axis=1)
        extra = _half_animals(len(chances), rng) / np.where(chances > 0, chances, np.inf)
        found["sites"] = numbers.by_site + extra

        standing = reach.standing + _NO_PIVOT * np.eye(room.shape[1])
        recruits = np.linalg.solve(standing, numbers.density[..., None])[..., 0]
        in_area = (recruits * reach.area_room).sum(axis=1)
        found["recruitment"] = HECTARE * recruits.sum(axis=0)
        found["area"] = np.maximum(np.append(in_area.sum(), self._seen @ in_area), 0)
        if self._catches.trapped:
            swept = (nominal * reach.efficiency * reach.room * (self._effort > 0)).sum(axis=(1, 2))
            factor = HECTARE * self._effort.sum() / swept
            share = self._mix + 1e-12
            found["factor"] = np.array([share @ factor / share.sum()])
            found["factors"] = self._groups @ (share * factor) / (self._groups @ share)
        return found

    def _present(self, numbers: Numbers, members: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """For each row of `members` in turn, by round."""
        shares = members * (self._mix + 1e-12)
        half = _half_animals((len(members), numbers.present.shape[1]), rng)
        present = members @ numbers.present + half * (shares @ numbers.gain) / shares.sum(axis=1, keepdims=True)
        if not self._catches.trapped:
            present = members @ self._own.caught + _realised(present - members @ numbers.caught - half, rng)
        return np.asarray(present.ravel())


def _realised(mean: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    mean = np.clip(np.nan_to_num(mean), 0, _MOST_ANIMALS)
    return mean if rng is None else rng.poisson(mean).astype(float)


def _half_animals(shape: int | tuple[int, ...], rng: np.random.Generator | None) -> np.ndarray:
    """Half an animal more in each draw, as by Jeffreys' prior, gives an empty round or site an upper limit."""
    return np.zeros(shape) if rng is None else rng.gamma(0.5, size=shape)


def _patchiness(sites: Sampled, room: np.ndarray) -> float:
    """The relative variance of the sites' mean density that comes from real differences between them.

    It is that of a ratio estimator, less what the chance of the counts explains, which the draws have already.
    """
    used = room > 0
    if used.sum() < 2 or np.isnan(sites.draws[:, used]).any():
        return 0.0

    def residuals(numbers: np.ndarray) -> np.ndarray:
        return np.asarray(numbers[..., used] / numbers[..., used].sum(axis=-1, keepdims=True) - room[used] / room.sum())

    excess = (residuals(sites.estimate) ** 2).sum() - residuals(sites.draws).var(axis=0).sum()
    return max(0.0, float(excess * used.sum() / (used.sum() - 1)))


def refusal(fit: FitResult) -> str | None:
    """Why a fit gives no abundance, if it does not."""
    records = fit.data.records
    if records.batches and records.encounters.empty:
        return (
            "its animals were released by hand (data.releases), so their number is known, and the catches say nothing "
            "of a wild population. Give the unmarked animals caught as data.encounters."
        )
    if fit.design.layout.homing and len(records.traps):
        return (
            "abundance cannot be estimated from traps with homing. A trap's catch then depends on where the unmarked "
            "animals' homes lie, which this model does not know. Density from home ranges is the job of spatial "
            "capture-recapture, as in the R package secr."
        )
    return None


def count_animals(
    fit: FitResult, thetas: np.ndarray, probes: np.ndarray, rng: np.random.Generator, area: Any, by: str | None
) -> Counted:
    """With one draw for each of the `thetas`. Whatever changes at the `probes` is not determined."""
    kinds = Kinds(fit, by)
    catches = Catches.of(fit.data, kinds.timeline)
    found = catches.cautions()
    catches, unrecorded = _recorded(kinds, catches)
    if not catches.caught.any():
        raise InputError(f"{fit.data.source}: no animal of the population was caught in a search or a trap.")
    area = Area.of(area, catches, fit.space)
    inputs = Interpolation(kinds, catches, area, np.vstack([fit.theta, probes, thetas]))
    estimator = Estimator(catches, kinds.of_animal, len(kinds.of_stratum))
    unmarked = catches.in_cells(catches.encounters)
    groups = kinds.grouping()
    seen = kinds.grouping(kinds.seen if by is None else [by])
    summary = _Summary(catches, groups, seen, estimator(*inputs.at(0), unmarked))

    def at(row: int, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        reach, nominal, weight = inputs.at(row)
        if rng is None:
            return summary(estimator(reach, nominal, weight, unmarked), reach, nominal)
        numbers = estimator(reach, nominal, weight * rng.exponential(size=weight.shape[1]), rng.gamma(unmarked))
        return summary(numbers, reach, nominal, rng)

    probed = [at(1 + row) for row in range(len(probes))]
    drawn = []
    with stage("Drawing the animals that were missed", len(thetas)) as step, np.errstate(all="ignore"):
        for row in range(len(thetas)):
            drawn.append(at(1 + len(probes) + row, rng))
            step()
    quantities = {}
    for name, estimate in at(0).items():
        draws = np.array([one[name] for one in drawn])
        for one in probed:
            draws[:, ~(np.abs(one[name] - estimate) <= _LOOSE * np.abs(estimate))] = np.nan
        quantities[name] = Sampled(estimate, draws)

    # The sites are a sample of any ground beyond them, and may be richer or poorer than the rest.
    variance = _patchiness(quantities["sites"], inputs.at(0)[0].room.mean(axis=(0, 1)))
    habitat = Area.of(fit.data.landscape.reference, catches, fit.space)
    deviates = rng.standard_normal((len(thetas), 1))
    for name, ground in (("area", area), ("density", habitat), ("recruitment", habitat)):
        quantities[name].draws[:] *= np.exp(np.sqrt(np.log1p(variance * max(1 - ground.sampled, 0))) * deviates)

    if loose := [f"`{name}`" for name, one in quantities.items() if np.isnan(one.draws).any() and name != "factors"]:
        text = (
            f"Some or all of {listing(loose, 9)} rest on what the fit does not determine. Those estimates mean little, "
            "and have no intervals. Simplify the model, or fix a parameter."
        )
        found.append(Caution("not_determined", text))
    falls = [
        time
        for time, row in zip(catches.times, quantities["recruitment"].rows(), strict=True)
        if (row["upper"] or 0) < 0
    ]
    if len(falls) > max(1, _CHANCE_FALLS * len(catches.times)):
        text = (
            f"By {listing(falls)} the numbers fall faster than deaths and emigration explain, so the recruitment is "
            "below 0. The chance of capture seems to vary from round to round, which the intervals do not allow for. "
            "Give it the weather, or (1 | time)."
        )
        found.append(Caution("misfit", text))
    hectares = shapely.area(list(fit.data.landscape.sites.values())) / HECTARE
    warnings = unrecorded + found + kinds.warnings + inputs.cautions()
    return Counted(catches, area, hectares, groups.labels, seen.labels, quantities, warnings, fit.design.layout.homing)
