"""The model's parameters: what each may depend on, its range, and the scale on which its formula is linear."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import expit, logit

_OF_THE_GROUND = ("habitat", "individual", "day")
_OF_A_SITE = ("site", "search", "individual", "day")


@dataclass(frozen=True)
class Parameter:
    link: Literal["log", "logit", "identity"]
    low: float
    high: float
    range_in_words: str
    covariates: tuple[str, ...]
    """The kinds of thing whose covariates it may follow."""
    reason: str
    """Why it may follow no others."""
    axes: tuple[str, ...] = ("individual", "span", "habitat")
    """Those of its array in `Rates`."""

    @property
    def by_site(self) -> bool:
        """Whether it belongs to the sites, and not to the habitats."""
        return "site" in self.covariates


_GROUND = "belongs to the ground that an animal is on, which need not be a site"
_DRIFT = Parameter("identity", -1e9, 1e9, "from -1e9 to 1e9", _OF_THE_GROUND, _GROUND)

TABLE = {
    "D": Parameter("log", 1e-12, 1e15, "above 0 (and below 1e15)", _OF_THE_GROUND, _GROUND),
    "mu": Parameter("log", 0.0, 1e9, "0 or more (and below 1e9)", _OF_THE_GROUND, _GROUND),
    "k": Parameter("log", 1e-12, 1e12, "above 0 (from 1e-12 to 1e12)", _OF_THE_GROUND, _GROUND),
    "p": Parameter(
        "logit",
        0.0,
        1.0,
        "from 0 to 1",
        _OF_A_SITE,
        "belongs to the search of a site, which may span habitats",
        ("individual", "search"),
    ),
    "rate": Parameter(
        "log",
        0.0,
        1e9,
        "0 or more (and below 1e9)",
        _OF_A_SITE,
        "belongs to the opening of a trap, which may span habitats",
        ("individual", "trapping"),
    ),
    "drift_x": _DRIFT,
    "drift_y": _DRIFT,
}
"""In the order of their coefficients in `theta`, which is part of the format of saved fits."""

DRIFT = ("drift_x", "drift_y")


def link_of(name: str) -> str:
    """The link of a parameter. What is derived from them, such as the lifetime, has the log."""
    if name in ("share", "signal"):
        return "logit"
    return TABLE[name].link if name in TABLE else "log"


def to_link(name: str, value: Any) -> Any:
    """From the natural scale to the one on which formulas are linear."""
    with np.errstate(divide="ignore"):
        return {"log": np.log, "logit": logit, "identity": np.positive}[link_of(name)](value)


def to_natural(name: str, value: Any) -> Any:
    """The inverse of `to_link`."""
    with np.errstate(over="ignore"):
        return {"log": np.exp, "logit": expit, "identity": np.positive}[link_of(name)](value)
