"""The one table of the facts about each parameter: its scale, range and unit, and what it may depend on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypedDict

import numpy as np
from scipy.special import expit, logit


@dataclass(frozen=True)
class Scope:
    """What a parameter of the likelihood belongs to."""

    axes: tuple[str, ...] = ()
    """Those of its array in `Rates`."""
    covariates: tuple[str, ...] = ()
    """The kinds of thing whose covariates it may follow."""
    reason: str = ""
    """Why it may follow no others."""


_BY_GROUND = ("individual", "span", "habitat")
_GROUND = Scope(
    _BY_GROUND,
    ("habitat", "individual", "day"),
    "belongs to the ground that an animal is on, which need not be a site",
)
_PATCH = replace(
    _GROUND,
    covariates=(*_GROUND.covariates, "site"),
    reason="belongs to the ground that an animal is on, whether or not it is searched",
)
_ANIMAL = Scope(_BY_GROUND, ("individual", "day"), "belongs to the animal and the day, wherever the animal is")
_SEARCH = Scope(
    ("individual", "search"),
    ("site", "search", "individual", "day"),
    "belongs to the search of a site, which may span habitats",
)
_TRAP = Scope(
    ("individual", "trapping"),
    ("site", "search", "individual", "day"),
    "belongs to the opening of a trap, which may span habitats",
)


class Sizes(Protocol):
    """A study's `Scales`, as far as this table needs them."""

    @property
    def interval(self) -> float: ...
    @property
    def duration(self) -> float: ...
    @property
    def area(self) -> float: ...
    @property
    def site_area(self) -> float: ...
    @property
    def D(self) -> float: ...
    @property
    def mu(self) -> float: ...
    @property
    def p(self) -> float: ...
    @property
    def rate(self) -> float: ...


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """What a fit and a posterior need to know of a parameter. All is on its link scale.

    None of it but the prior can change an answer, only the time that it takes. The `badly_determined` benchmark would
    show a poor choice.
    """

    usual_range: Callable[[Sizes], Sequence[float]] = lambda _: (-5.0, 5.0)
    """Beyond it, the optimiser works on the parameter itself or its reciprocal, so that it can reach a boundary."""
    margin: tuple[float, float] = (8.0, 8.0)
    """How many steps below and above that range the working bounds lie."""
    step: Callable[[Sizes], float] = lambda _: 1.0
    """A change that matters about as much as a factor of e does in a rate."""
    starts: Callable[[Sizes], Sequence[float]] = lambda _: (0.0,)
    """The best of these starts the search."""
    scatter: float = 1.0
    """The standard deviation of random starts, in steps."""
    between_classes: float = 0.5
    """How many steps the last class starts above the middle, and the first below it."""
    prior: Callable[[Sizes], tuple[float, float]] = lambda _: (0.0, 1.5)
    """The default's mean and standard deviation. They follow from the map and the searches, not from the captures."""


def _logs(*values: float) -> list[float]:
    return [math.log(value) for value in values]


def _middle_time(sizes: Sizes) -> float:
    return math.sqrt(sizes.interval * sizes.duration)


def _usual_speed(sizes: Sizes) -> float:
    """That at which drift moves an animal about as far in an interval as diffusion does."""
    return math.sqrt(sizes.D / sizes.interval)


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """The facts about a parameter, or about a quantity that is derived from the parameters."""

    meaning: str
    """A title for it."""
    link: Literal["log", "logit", "identity"] = "log"
    """The scale on which its formula is linear."""
    unit: str = ""
    """With {} for the unit of time."""
    low: float = 0.0
    high: float = math.inf
    range_in_words: str = "0 or more"
    """The values that a user may give are from `low` to `high`."""
    scope: Scope = Scope()
    groupings: tuple[str, ...] = ()
    """The kinds of thing whose covariates may group a random effect on it."""
    why_low: str = "the data are too few to bound it on that side"
    """What it usually means if the estimate runs to the lower boundary."""
    why_high: str = "the data are too few to bound it on that side"
    fitting: Fitting = Fitting()

    @property
    def axes(self) -> tuple[str, ...]:
        """Those of its array in `Rates`, if it has one."""
        return self.scope.axes

    @property
    def by_site(self) -> bool:
        """Whether it has a value for each site, and not for each class of ground."""
        return bool(self.axes) and "habitat" not in self.axes


def _drift(direction: str) -> Parameter:
    return Parameter(
        meaning=f"Drift towards the {direction}",
        link="identity",
        unit="m/{}",
        low=-1e9,
        high=1e9,
        range_in_words="from -1e9 to 1e9",
        scope=_GROUND,
        groupings=("individual",),
        fitting=Fitting(
            usual_range=lambda sizes: (-20 * _usual_speed(sizes), 20 * _usual_speed(sizes)),
            margin=(2, 2),
            step=_usual_speed,
            scatter=0.3,
            between_classes=0.2,
            prior=lambda sizes: (0.0, math.sqrt(sizes.area) / _middle_time(sizes)),  # it would cross the map
        ),
    )


TABLE = {
    "D": Parameter(
        meaning="Diffusion coefficient",
        unit="m²/{}",
        low=1e-12,
        high=1e15,
        range_in_words="above 0 (and below 1e15)",
        scope=_PATCH,
        groupings=("individual", "site", "day"),
        why_low="no animal was seen to move there",
        why_high="the animals cross that ground in less than the time between searches, so a higher D changes nothing",
        fitting=Fitting(
            usual_range=lambda sizes: _logs(
                sizes.site_area / sizes.duration / 1000, max(0.1 * sizes.area / sizes.interval, 10 * sizes.D)
            ),
            margin=(7, 5),
            starts=lambda sizes: _logs(sizes.D, sizes.D / 5),
            between_classes=0.8,
            prior=lambda sizes: (math.log(math.sqrt(sizes.site_area * sizes.area) / _middle_time(sizes)), 3.0),
        ),
    ),
    "mu": Parameter(
        meaning="Death rate",
        unit="1/{}",
        high=1e9,
        range_in_words="0 or more (and below 1e9)",
        scope=_PATCH,
        groupings=("individual", "site"),
        why_low="the study is too short for deaths to show, or that the model puts every loss down to leaving the "
        "sites, as it can when the map is wide and few sites are searched. It does not mean that the animals live long",
        why_high="no such animal was caught again",
        fitting=Fitting(
            usual_range=lambda sizes: _logs(0.5 / sizes.duration, 10 / sizes.interval),
            margin=(14, 2),
            starts=lambda sizes: _logs(sizes.mu),
            scatter=0.7,
            between_classes=-0.5,
            prior=lambda sizes: (-math.log(_middle_time(sizes)), 2.0),
        ),
    ),
    "k": Parameter(
        meaning="Relative density at an edge",
        low=1e-12,
        high=1e12,
        range_in_words="above 0 (from 1e-12 to 1e12)",
        scope=_PATCH,
        groupings=("individual", "site"),
        why_low="no animal was seen to cross that habitat",
        why_high="the animals that enter that habitat are not seen to leave it",
        fitting=Fitting(
            usual_range=lambda _: _logs(1e-4, 1e4),
            margin=(14, 14),
            starts=lambda _: _logs(0.3, 0.03, 0.003, 1),
            scatter=1.5,
            between_classes=0.8,
            prior=lambda _: (0.0, 4.0),
        ),
    ),
    "p": Parameter(
        meaning="Capture probability",
        link="logit",
        high=1.0,
        range_in_words="from 0 to 1",
        scope=_SEARCH,
        groupings=("individual", "site", "day"),
        why_low="no marked animal was caught in those searches",
        why_high="no animal was missed between two captures in one site, or that the model takes every miss for a "
        "trip outside the site, as it can when the animals use more ground than the sites' outlines",
        fitting=Fitting(
            usual_range=lambda _: (-7, 3),
            margin=(10, 12),
            starts=lambda sizes: [logit(sizes.p)],
            scatter=0.7,
            prior=lambda _: (0.0, 2.0),
        ),
    ),
    "rate": Parameter(
        meaning="Trapping rate",
        unit="1/{}",
        high=1e9,
        range_in_words="0 or more (and below 1e9)",
        scope=_TRAP,
        groupings=("individual", "site", "day"),
        why_low="no marked animal was caught in those traps",
        why_high="the traps take every animal that reaches them, or draw animals from beyond their outlines",
        fitting=Fitting(
            usual_range=lambda sizes: _logs(1e-3 / sizes.duration, 30 * max(sizes.rate, 1 / sizes.interval)),
            margin=(10, 7),
            starts=lambda sizes: _logs(sizes.rate, sizes.rate / 10, sizes.rate / 50),
            prior=lambda sizes: (-math.log(sizes.interval), 4.0),
        ),
    ),
    "drift_x": _drift("east"),
    "drift_y": _drift("north"),
    "homing": Parameter(
        meaning="Rate of return flights",
        unit="1/{}",
        high=1e9,
        range_in_words="0 or more (and below 1e9)",
        scope=_ANIMAL,
        groupings=("individual",),
        why_low="the animals come back to the place of their first capture no more often than diffusion brings them",
        why_high="the animals fly home many times between two searches, so that only the size of their range shows",
        fitting=Fitting(
            usual_range=lambda sizes: _logs(0.1 / sizes.duration, 30 / sizes.interval),
            margin=(14, 4),
            starts=lambda sizes: _logs(0.2 / sizes.interval),
            between_classes=-0.5,
            prior=lambda sizes: (-math.log(_middle_time(sizes)), 3.0),
        ),
    ),
    "share": Parameter(
        meaning="Share of the animals",
        link="logit",
        high=1.0,
        range_in_words="from 0 to 1",
        groupings=("individual",),
        why_low="the data hold fewer classes than the model",
        why_high="the data hold fewer classes than the model",
    ),
    "sd": Parameter(
        meaning="Spread among groups",
        why_low="the groups differ no more than chance would make them",
        # With a step of a half, the optimiser works on the variance, in which the likelihood has a gradient at 0.
        fitting=Fitting(
            usual_range=lambda _: _logs(0.2, 8),
            margin=(12, 1.5),
            step=lambda _: 0.5,
            starts=lambda _: _logs(0.5),
            prior=lambda _: (-0.6, 1.1),  # the moments of the half-normal that is used
        ),
    ),
    "signal": Parameter(
        meaning="Share of the variance that follows the correlation",
        link="logit",
        high=1.0,
        range_in_words="from 0 to 1",
        fitting=Fitting(usual_range=lambda _: (-1.5, 1.5), margin=(10, 10), prior=lambda _: (0.0, 1.8)),
    ),
}
"""In the order of their coefficients in `theta`, which is part of the format of saved fits."""

DERIVED = {
    "lifetime": Parameter(meaning="Mean lifetime", unit="{}s"),
    "displacement": Parameter(meaning="Mean lifetime displacement", unit="m"),
    "roaming": Parameter(meaning="Mean distance from home", unit="m"),
    "D*k": Parameter(meaning="D times k", unit="m²/{}"),
    "rate*area": Parameter(meaning="Trapping rate times the trap's area", unit="m²/{}"),
}

PARAMETERS = tuple(name for name, parameter in TABLE.items() if parameter.axes)
"""Those of the likelihood: the fields of `Rates` and `Values`, each with a rule in a model."""

DRIFT = ("drift_x", "drift_y")

Value = float | dict[str, float] | None
"""A number, or numbers by habitat (by site for p and rate)."""


class ValueKeywords(TypedDict, total=False):
    """The parameters' values, as the keywords of a call."""

    D: Value
    mu: Value
    k: Value
    p: Value
    rate: Value
    drift_x: Value
    drift_y: Value
    homing: float | None
    site_factors: dict[str, dict[str, float]] | None


def facts(name: str) -> Parameter:
    """The facts about anything that a table of estimates names, such as "mu", "sd(k)" or "lifetime"."""
    key = "sd" if name.startswith("sd(") else name
    return TABLE.get(key) or DERIVED.get(key) or Parameter(meaning=name)


def link_of(name: str) -> str:
    """The link of a parameter. What is derived from them, such as the lifetime, has the log."""
    return facts(name).link


def to_link(name: str, value: Any) -> Any:
    """From the natural scale to the one on which formulas are linear."""
    with np.errstate(divide="ignore"):
        return {"log": np.log, "logit": logit, "identity": np.positive}[link_of(name)](value)


def to_natural(name: str, value: Any) -> Any:
    """The inverse of `to_link`."""
    with np.errstate(over="ignore"):
        return {"log": np.exp, "logit": expit, "identity": np.positive}[link_of(name)](value)
