"""Independent normal priors on the coefficients: a parameter's log (logit for p) at each of its levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference.objective.transform import coefficient_kinds
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.study.data import PARAMETERS, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import DRIFT, TABLE, to_link, to_natural
from fem_diffusion.study.scales import Scales

KEYS = ("median", "sd", "lower", "upper")
SPREAD_PRIOR = 1.0
"""The scale of the half-normal prior on the spread of a random effect. A signal's prior is uniform."""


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


def study_priors(
    data: StudyData, changes: Mapping[str, Any] | None = None, scales: Scales | None = None
) -> dict[str, tuple[float, float]]:
    """Each parameter's mean and standard deviation: the defaults, as the study file changes them, then `changes`."""
    scales = scales or Scales.of(data)
    defaults = {name: parameter.fitting.prior(scales) for name, parameter in TABLE.items()}
    chosen = dict(defaults)
    if not isinstance(changes, Mapping | None):
        raise InputError(f"priors is {changes!r}. Give a dict, such as {{'D': {{'lower': 100, 'upper': 1e6}}}}.")
    for tables, where in ((data.priors, f"{data.source}: priors"), (changes or {}, "priors")):
        for name, given in tables.items():
            if name not in PARAMETERS:
                raise InputError(f"{where}: there is no parameter '{name}'. {suggest(str(name), PARAMETERS)}")
            chosen[name] = _changed(name, given, defaults[name], f"{where}.{name}")
    return chosen


@dataclass(frozen=True, eq=False)
class Priors:
    """The arrays run over the coefficients and spreads. For a spread or a signal they only describe its prior."""

    mean: np.ndarray
    sd: np.ndarray
    table: dict[str, dict[str, float]]
    """For each free parameter, its `median`, its `sd` on the link scale, and its 95% range `lower` to `upper`."""
    kinds: np.ndarray

    @classmethod
    def of(cls, design: Design, changes: Mapping[str, Any] | None = None, scales: Scales | None = None) -> "Priors":
        chosen = study_priors(design.data, changes, scales)
        table = {}
        for name, (mean, sd) in chosen.items():
            if name in design.linear and len(design.linear[name].anchors):
                median, lower, upper = to_natural(name, mean + sd * Z95 * np.array([0, -1, 1])).tolist()
                table[name] = {"median": median, "sd": float(sd), "lower": lower, "upper": upper}
        return cls.from_table(design, table)

    @classmethod
    def from_table(cls, design: Design, table: dict[str, dict[str, float]]) -> "Priors":
        """From what a posterior's file keeps."""
        scales = Scales.of(design.data)
        kinds = coefficient_kinds(design)
        links = {name: (float(to_link(name, np.array(row["median"]))), row["sd"]) for name, row in table.items()}
        pairs = np.array([links.get(kind) or TABLE[kind].fitting.prior(scales) for kind in kinds]).reshape(-1, 2)
        stored_unit = np.where(np.isin(kinds, DRIFT), scales.speed, 1.0)
        return cls(pairs[:, 0] / stored_unit, pairs[:, 1] / stored_unit, table, np.array(kinds))

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        return np.flatnonzero(self.kinds == "sd"), np.flatnonzero(self.kinds == "signal")

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density of the coefficients and spreads, up to a constant, and its gradient."""
        z = (theta - self.mean) / self.sd
        logs = -z * z / 2
        gradient = -z / self.sd
        spreads, signals = self._places
        if len(spreads):
            squares = (np.exp(theta[spreads]) / SPREAD_PRIOR) ** 2
            logs[spreads] = theta[spreads] - squares / 2
            gradient[spreads] = 1 - squares
            logs[signals] = log_expit(theta[signals]) + log_expit(-theta[signals])
            gradient[signals] = 1 - 2 * expit(theta[signals])
        return float(logs.sum()), gradient
