"""Unseen classes of animal: their values as a user gives them, and the order in which they are numbered."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fem_diffusion.errors import InputError, listing
from fem_diffusion.study.data import MAX_CLASSES, PARAMETERS
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.rates import SITE_FACTORS, Rates, Values
from fem_diffusion.study.timeline import Timeline

CLASS = "class"
"""The name that formulas use."""


def class_number(label: object, classes: int) -> int:
    """From 0, of a class as a user names it: "1" or 1 for the first."""
    labels = [str(i + 1) for i in range(classes)]
    if (text := str(label).removesuffix(".0")) not in labels:
        raise InputError(f"There is no class '{label}'. Choose among {listing(labels)}.")
    return labels.index(text)


@dataclass(frozen=True, eq=False)
class Mixture(Values):
    """Values for several classes. Its own are those of the commonest one."""

    shares: tuple[float, ...] = ()
    differing: tuple[dict[str, Any], ...] = ()
    """For each class, the values that are not the same in all."""

    @property
    def members(self) -> list[Values]:
        """Each class's values."""
        common = Values(*(getattr(self, name) for name in PARAMETERS), in_parcels=self.in_parcels)
        return [replace(common, **own) for own in self.differing]

    def rates(self, timeline: Timeline) -> Rates:
        """A group for each class."""
        return Rates(*map(np.concatenate, zip(*(member.rates(timeline) for member in self.members), strict=True)))


def values_of(given: Mapping[str, Any], landscape: Landscape, where: str, *, need_p: bool = True) -> Values:
    """As `Values.of`, with any `classes`: a list, each with its `share` and the values that differ."""
    common = {name: value for name, value in given.items() if name != "classes"}
    classes = given.get("classes")
    if classes is None:
        return Values.of(common, landscape, where, need_p=need_p)
    if not (
        isinstance(classes, list | tuple)
        and 0 < len(classes) <= MAX_CLASSES
        and all(isinstance(one, Mapping) for one in classes)
    ):
        raise InputError(
            f"{where}: classes is {classes!r:.60}. Give a list of 1 to {MAX_CLASSES}, such as "
            '[{"share": 0.7, "D": 5000}, {"share": 0.3, "D": 80000}].'
        )
    if any(one.get(SITE_FACTORS) is not None for one in classes) and common.get(SITE_FACTORS) is None:
        common[SITE_FACTORS] = {}  # so that all classes have the same ground
    members = []
    shares = []
    for number, one in enumerate(classes, 1):
        own = dict(one)
        place = f"{where}, class {number}"
        share = own.pop("share", None)
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) <= 1:
            raise InputError(f"{place}: share is {share!r}. Give a number from 0 to 1.")
        members.append(Values.of(common | own, landscape, place, need_p=need_p))
        shares.append(float(share))
    if abs(sum(shares) - 1) > 1e-3 + 1e-9:
        raise InputError(f"{where}: the classes' shares add up to {sum(shares):g}. Make them add up to 1.")
    if len(members) == 1:
        return members[0]
    usual = {name: getattr(members[int(np.argmax(shares))], name) for name in PARAMETERS}
    names = [
        name
        for name in PARAMETERS
        if not all(np.array_equal(getattr(member, name), usual[name], equal_nan=True) for member in members)
    ]
    differing = tuple({name: getattr(member, name) for name in names} for member in members)
    return Mixture(
        **usual,
        shares=tuple(share / sum(shares) for share in shares),
        differing=differing,
        in_parcels=members[0].in_parcels,
    )


def draw_classes(shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each animal's class, from 0, given the shares as (classes, animals)."""
    return np.asarray((rng.random(shares.shape[1]) > np.cumsum(shares, axis=0)[:-1]).sum(axis=0))


def by_mobility(rates: Rates, classes: int, components: int) -> np.ndarray:
    """The classes from the least mobile: by D·k, then the shorter life, then the lower chance of capture, then drift.

    Each is a mean on the link scale over all animals, times and places, but for the habitats where k is always 1.
    """
    outside = rates.k.any(axis=(0, 1))
    moving = (rates.D + rates.k)[:, :, outside] if outside.any() else rates.D
    keys = []
    for array in (moving, rates.D, -rates.mu, rates.p, rates.rate, rates.drift_x, rates.drift_y, -rates.homing):
        if array.size:
            by_class = np.clip(array, -1e3, 1e3).reshape(len(array) // components, classes, -1)
            keys.append(by_class.mean(axis=(0, 2)).round(8))
    return np.lexsort(keys[::-1])
