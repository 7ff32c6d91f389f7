"""The parameters laid out over animals, time and space, as the likelihood takes them."""

import json
import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study.data import PARAMETERS, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.timeline import Timeline

_RANGES = {
    "D": (1e-12, 1e15, "above 0 (and below 1e15)"),
    "mu": (0.0, 1e9, "0 or more (and below 1e9)"),
    "k": (1e-12, 1e12, "above 0 (from 1e-12 to 1e12)"),
    "p": (0.0, 1.0, "from 0 to 1"),
}


def to_link(parameter: str, value: Any) -> Any:
    """From the natural scale to the log scale, or the logit scale for p."""
    with np.errstate(divide="ignore"):
        return logit(value) if parameter == "p" else np.log(value)


def to_natural(parameter: str, value: Any) -> Any:
    """The inverse of `to_link`."""
    with np.errstate(over="ignore"):
        return expit(value) if parameter == "p" else np.exp(value)


class Rates(NamedTuple):
    """The parameters on their link scales, for each group of like animals. Also the shape of a gradient."""

    D: np.ndarray
    """(groups, spans, habitats)"""
    mu: np.ndarray
    """(groups, spans, habitats)"""
    k: np.ndarray
    """(groups, habitats)"""
    p: np.ndarray
    """(groups, the timeline's searches)"""


@dataclass(frozen=True, eq=False)
class Layout:
    """What holds for all the `Rates` of one model, and lets the likelihood share work."""

    timeline: Timeline
    group: np.ndarray
    """Each individual's group."""
    D_regime: np.ndarray
    """Spans with the same number have the same D."""
    mu_regime: np.ndarray
    uniform_mu: bool
    """Whether mortality is the same in all habitats."""


def resolve(parameter: str, given: object, landscape: Landscape, where: str) -> np.ndarray:
    """A number or a map, as a checked array by habitat (by site for p). k comes back relative to the reference."""
    kind, names = ("site", list(landscape.sites)) if parameter == "p" else ("habitat", list(landscape.habitats))
    if isinstance(given, Mapping):
        table = {str(name): value for name, value in given.items()}
        for name in table:
            if name not in names:
                raise InputError(
                    f"{where}: {parameter} is given for the unknown {kind} '{name}'. {suggest(name, names)}"
                )
    else:
        table = dict.fromkeys(names, given)
    low, high, words = _RANGES[parameter]
    for name, value in table.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
            place = f" in the {kind} '{name}'" if isinstance(given, Mapping) else ""
            raise InputError(
                f"{where}: {parameter} is {value!r}{place}. Give a number {words}, or one for each {kind}."
            )
    if parameter == "k" and (not isinstance(given, Mapping) or landscape.reference not in table):
        table[landscape.reference] = 1.0
    if missing := [name for name in names if name not in table]:
        raise InputError(
            f"{where}: {parameter} has no value for the {kind} {listing(missing)}. Give one for each {kind}."
        )
    values = np.array([table[name] for name in names], dtype=float)
    return values / table[landscape.reference] if parameter == "k" else values


@dataclass(frozen=True, eq=False)
class Values:
    """One animal's parameters on the natural scale: D (m² a day), mu (a day) and k by habitat, and p by site."""

    D: np.ndarray
    mu: np.ndarray
    k: np.ndarray
    p: np.ndarray
    """NaN where it was not given or cannot be known."""

    @classmethod
    def of(cls, given: Mapping[str, object], landscape: Landscape, where: str, *, need_p: bool = True) -> "Values":
        """From numbers, or maps from habitat (from site for p). Without k there is no edge response."""
        for name in given:
            if name not in PARAMETERS:
                raise InputError(f"{where}: '{name}' is not a parameter. {suggest(name, PARAMETERS)}")
        known = {"k": 1.0} | {name: value for name, value in given.items() if value is not None}
        if missing := [name for name in PARAMETERS if name not in known and (need_p or name != "p")]:
            raise InputError(f"{where}: there is no value for {listing(missing)}. Give a number, or a map of numbers.")
        arrays = {name: resolve(name, value, landscape, where) for name, value in known.items()}
        return cls(**({"p": np.full(len(landscape.sites), math.nan)} | arrays))

    def layout(self, data: StudyData, timeline: Timeline) -> Layout:
        """All animals alike, at all times."""
        regime, group = np.zeros(len(timeline.spans.start), int), np.zeros(len(data.records.individuals), int)
        return Layout(timeline, group, regime, regime, bool(np.ptp(self.mu) == 0))

    def rates(self, timeline: Timeline) -> Rates:
        shape = (1, len(timeline.spans.start), len(self.D))
        D, mu, k, p = (to_link(name, getattr(self, name)) for name in PARAMETERS)
        return Rates(np.broadcast_to(D, shape), np.broadcast_to(mu, shape), k[None], p[None, timeline.search_site])


def read_values(path: str | os.PathLike[str]) -> dict[str, object]:
    """The contents of a JSON file of parameter values, for `Values.of`."""
    example = 'It should read like {"D": 94000, "mu": 0.1, "k": {"forest": 0.01}, "p": 0.3}.'

    def once(pairs: list[tuple[str, object]]) -> dict[str, object]:
        names = [name for name, _ in pairs]
        if len(set(names)) < len(names):
            raise InputError(f"{path}: '{max(names, key=names.count)}' is given twice. Remove one.")
        return dict(pairs)

    try:
        given = json.loads(Path(path).read_bytes(), object_pairs_hook=once)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path}: is neither JSON nor a saved fit ({error}). {example}") from None
    if not isinstance(given, dict):
        raise InputError(f"{path}: does not hold a JSON object. {example}")
    return given
