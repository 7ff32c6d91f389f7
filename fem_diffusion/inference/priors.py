"""Independent normal priors on the coefficients: a parameter's log (logit for p) at each of its levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.study.data import PARAMETERS, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import DRIFT, to_link, to_natural
from fem_diffusion.study.scales import Scales

KEYS = ("median", "sd", "lower", "upper")
SPREAD_PRIOR = 1.0
"""The scale of the half-normal prior on the spread of a random effect. A signal's prior is uniform."""


def _defaults(scales: Scales) -> dict[str, tuple[float, float]]:
    """Means and standard deviations. They follow from the map and the searches alone, not from the captures."""
    time, area = np.sqrt(scales.interval * scales.duration), np.sqrt(scales.site_area * scales.area)
    usual = {"D": (np.log(area / time), 3.0), "mu": (-np.log(time), 2.0), "k": (0.0, 4.0), "p": (0.0, 2.0)}
    usual |= {"homing": (-np.log(time), 3.0), "share": (0.0, 1.5)}
    speed = np.sqrt(scales.area) / time  # it would cross the map
    return usual | {"rate": (-np.log(scales.interval), 4.0)} | dict.fromkeys(DRIFT, (0.0, speed))


def _changed(name: str, given: Any, default: tuple[float, float], where: str) -> tuple[float, float]:
    mend = "Give `lower` and `upper`, the ends of a 95% range, or else `median`, `sd` or both."
    if not isinstance(given, Mapping):
        raise InputError(f"{where}: is {given!r}, not a table. {mend}")
    for key, value in given.items():
        if key not in KEYS:
            raise InputError(f"{where}: has the unknown key '{key}'. {suggest(str(key), KEYS)}")
        most = 1 if name == "p" and key != "sd" else np.inf
        least = -np.inf if name in DRIFT and key != "sd" else 0
        if isinstance(value, bool) or not isinstance(value, Real) or not least < float(value) < most:
            limits = " above 0 and below 1" if most == 1 else " above 0" if least == 0 else ""
            raise InputError(f"{where}.{key}: is {value!r}. Give a number{limits}.")
    link = {key: float(to_link(name, np.array(float(value)))) for key, value in given.items() if key != "sd"}
    if not {"lower", "upper"} & set(given):
        return link.get("median", default[0]), given.get("sd", default[1])
    if set(given) != {"lower", "upper"}:
        raise InputError(f"{where}: has the keys {', '.join(given)}. {mend}")
    if link["lower"] >= link["upper"]:
        raise InputError(f"{where}: lower is {given['lower']:g} and upper {given['upper']:g}. Make lower the smaller.")
    return (link["lower"] + link["upper"]) / 2, (link["upper"] - link["lower"]) / (2 * Z95)


def study_priors(data: StudyData, changes: Mapping[str, Any] | None = None) -> dict[str, tuple[float, float]]:
    """Each parameter's mean and standard deviation: the defaults, as the study file changes them, then `changes`."""
    chosen = defaults = _defaults(Scales.of(data))
    if not isinstance(changes, Mapping | None):
        raise InputError(f"priors is {changes!r}. Give a dict, such as {{'D': {{'lower': 100, 'upper': 1e6}}}}.")
    for tables, where in ((data.priors, f"{data.source}: priors"), (changes or {}, "priors")):
        for name, given in tables.items():
            if name not in PARAMETERS:
                raise InputError(f"{where}: there is no parameter '{name}'. {suggest(str(name), PARAMETERS)}")
            chosen = chosen | {name: _changed(name, given, defaults[name], f"{where}.{name}")}
    return chosen


def in_coefficients(design: Design, links: dict[str, float]) -> np.ndarray:
    """A number for each parameter on its link scale, as one for each coefficient. Those of the drift have a unit."""
    speed = Scales.of(design.data).speed
    return design.constant(**{name: link / speed if name in DRIFT else link for name, link in links.items()})


@dataclass(frozen=True, eq=False)
class Priors:
    mean: np.ndarray
    sd: np.ndarray
    table: dict[str, dict[str, float]]
    """For each free parameter, its `median`, its `sd` on the link scale, and its 95% range `lower` to `upper`."""

    @classmethod
    def of(cls, design: Design, changes: Mapping[str, Any] | None = None) -> "Priors":
        chosen = study_priors(design.data, changes)
        table = {}
        for name, (mean, sd) in chosen.items():
            if name in design.linear and len(design.linear[name].anchors):
                median, lower, upper = to_natural(name, mean + sd * Z95 * np.array([0, -1, 1])).tolist()
                table[name] = {"median": median, "sd": float(sd), "lower": lower, "upper": upper}
        means, sds = (in_coefficients(design, {name: pair[i] for name, pair in chosen.items()}) for i in (0, 1))
        return cls(means, sds, table)

    def __call__(self, theta: np.ndarray) -> tuple[Any, np.ndarray]:
        """The log-density, up to a constant, and its gradient: at one `theta`, or at each row of many."""
        z = (theta - self.mean) / self.sd
        return -(z * z).sum(axis=-1) / 2, -z / self.sd
