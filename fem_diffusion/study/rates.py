"""The parameters laid out over animals, time and space, as the likelihood takes them."""

import json
import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study.data import PARAMETERS, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import TABLE, to_link
from fem_diffusion.study.timeline import Timeline

SITE_FACTORS = "site_factors"
"""The key, beside the parameters, for numbers that multiply D, mu or k inside some sites."""
_OF_THE_GROUND = tuple(name for name in PARAMETERS if not TABLE[name].by_site)


class Rates(NamedTuple):
    """The parameters on their link scales, for each group of like animals. Also the shape of a gradient."""

    D: np.ndarray
    """(groups, spans, classes of ground), as are mu, k and the drift."""
    mu: np.ndarray
    k: np.ndarray
    p: np.ndarray
    """(groups, the timeline's searches)"""
    rate: np.ndarray
    """(groups, the timeline's trapping)"""
    drift_x: np.ndarray
    drift_y: np.ndarray
    homing: np.ndarray
    """Shaped as D, and the same in every class of ground. It is -inf where there is none."""

    def of_groups(self, groups: np.ndarray | slice) -> "Rates":
        """The rates of some of the groups."""
        return Rates(*(array[groups] for array in self))

    def zeros(self) -> "Rates":
        """An empty gradient."""
        return Rates(*(np.zeros(array.shape) for array in self))


def resolve(parameter: str, given: object, landscape: Landscape, where: str) -> np.ndarray:
    """A number or a map, as a checked array by habitat or by site. k comes back relative to the reference."""
    about = TABLE[parameter]
    kind, names = ("site", list(landscape.sites)) if about.by_site else ("habitat", list(landscape.habitats))
    if isinstance(given, Mapping) and kind not in about.scope.covariates:
        raise InputError(f"{where}: {parameter} {about.scope.reason}. Give one number, {about.range_in_words}.")
    if isinstance(given, Mapping):
        table = {str(name): value for name, value in given.items()}
        for name in table:
            if name not in names:
                raise InputError(
                    f"{where}: {parameter} is given for the unknown {kind} '{name}'. {suggest(name, names)}"
                )
    else:
        table = dict.fromkeys(names, given)
    low = about.low
    high = about.high
    words = about.range_in_words
    for name, value in table.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
            place = f" in the {kind} '{name}'" if isinstance(given, Mapping) else ""
            or_a_map = f", or one for each {kind}" if kind in about.scope.covariates else ""
            raise InputError(f"{where}: {parameter} is {value!r}{place}. Give a number {words}{or_a_map}.")
    if parameter == "k" and (not isinstance(given, Mapping) or landscape.reference not in table):
        table[landscape.reference] = 1.0
    if missing := [name for name in names if name not in table]:
        raise InputError(
            f"{where}: {parameter} has no value for the {kind} {listing(missing)}. Give one for each {kind}."
        )
    values = np.array([table[name] for name in names], dtype=float)
    return values / table[landscape.reference] if parameter == "k" else values


def _in_parcels(landscape: Landscape) -> Landscape:
    return landscape.using((), tolerance=1.0, of_sites=())  # the tolerance is only for rasters


@dataclass(frozen=True, eq=False)
class Values:
    """One animal's parameters on the natural scale: p and rate by site, and the others by class of ground."""

    D: np.ndarray
    mu: np.ndarray
    k: np.ndarray
    p: np.ndarray
    """NaN where it was not given or cannot be known, as is the rate."""
    rate: np.ndarray = field(default_factory=lambda: np.full(1, math.nan))
    drift_x: np.ndarray = field(default_factory=lambda: np.zeros(1))
    drift_y: np.ndarray = field(default_factory=lambda: np.zeros(1))
    homing: np.ndarray = field(default_factory=lambda: np.zeros(1))
    """The same in every class of ground."""
    in_parcels: bool = field(default=False, kw_only=True)
    """Whether each site has classes of ground of its own: see `landscape_of`."""

    def __post_init__(self) -> None:
        for name in PARAMETERS:
            like = self.p if TABLE[name].by_site else self.D
            if len(getattr(self, name)) != len(like):  # one value serves all
                object.__setattr__(self, name, np.broadcast_to(getattr(self, name), like.shape))

    @classmethod
    def of(cls, given: Mapping[str, object], landscape: Landscape, where: str, *, need_p: bool = True) -> "Values":
        """From numbers, or maps from habitat or site. Without k there is no edge response, and without drift none.

        With `need_p`, there must be a way to be caught: p, or the traps' rate.
        """
        keys = (*PARAMETERS, SITE_FACTORS)
        for name in given:
            if name not in keys:
                raise InputError(f"{where}: '{name}' is not a parameter. {suggest(name, keys)}")
        known = {"k": 1.0} | {name: value for name, value in given.items() if value is not None}
        factors = known.pop(SITE_FACTORS, None)
        needed = ("D", "mu", "p") if need_p and "rate" not in known else ("D", "mu")
        if missing := [name for name in needed if name not in known]:
            traps = " For traps that stay open, give rate in place of p." if "p" in missing else ""
            raise InputError(
                f"{where}: there is no value for {listing(missing)}. Give a number, or a map of numbers.{traps}"
            )
        arrays: dict[str, Any] = {name: resolve(name, value, landscape, where) for name, value in known.items()}
        arrays.setdefault("p", np.full(len(landscape.sites), math.nan))
        values = cls(**arrays)
        return values if factors is None else values._times(factors, _in_parcels(landscape), where)

    def _times(self, factors: object, landscape: Landscape, where: str) -> "Values":
        """Values by habitat, as values by parcel with `site_factors` applied."""
        allowed = [name for name in PARAMETERS if not TABLE[name].by_site and "site" in TABLE[name].scope.covariates]
        if not isinstance(factors, Mapping) or not all(isinstance(one, Mapping) for one in factors.values()):
            raise InputError(f'{where}: {SITE_FACTORS} is {factors!r:.60}. It should read like {{"k": {{"A": 1.6}}}}.')
        arrays = {name: getattr(self, name)[landscape.habitat_of_class] for name in _OF_THE_GROUND}
        sites = list(landscape.sites)
        for name, by_site in factors.items():
            place = f"{where}: {SITE_FACTORS}"
            if name not in allowed:
                raise InputError(f"{place} can multiply only {listing(allowed)}, and has '{name}'. Take it out.")
            factor = np.ones(len(sites) + 1)  # the last is for the ground outside
            for site, value in by_site.items():
                if str(site) not in sites:
                    raise InputError(f"{place} has {name} for the unknown site '{site}'. {suggest(str(site), sites)}")
                if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 1e-9 <= float(value) <= 1e9:
                    raise InputError(f"{place} has {value!r} for {name} in '{site}'. Give a number from 1e-9 to 1e9.")
                factor[sites.index(str(site))] = value
            arrays[name] *= factor[landscape.site_of_class]
        return replace(self, **arrays, in_parcels=True)

    def landscape_of(self, data: StudyData) -> Landscape:
        """A study's map with the classes of ground that values from `Values.of` have."""
        return _in_parcels(data.landscape) if self.in_parcels else data.landscape

    def rates(self, timeline: Timeline) -> Rates:
        """The same values for every animal at all times."""
        spans = len(timeline.spans.start)
        arrays = {}
        for name, site, what in (("p", timeline.search_site, "searches"), ("rate", timeline.trapping.site, "traps")):
            arrays[name] = to_link(name, getattr(self, name)[None, site])
            if np.isnan(arrays[name]).any():
                raise InputError(f"The study has {what}, but there is no value for {name}. Give one.")
        for name in PARAMETERS:
            if name not in arrays:
                arrays[name] = to_link(name, getattr(self, name))[None, None].repeat(spans, axis=1)
        return Rates(**arrays)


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
