"""The parameters at which something is computed: plain values, or a fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_diffusion import hdf5
from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.storage import load_fit
from fem_diffusion.outputs import refuse_empty
from fem_diffusion.study.classes import CLASS, Mixture, class_number, values_of
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.parts import single
from fem_diffusion.study.rates import Rates, Values, read_values
from fem_diffusion.study.timeline import Timeline

Given = Values | FitResult


def resolve_given(at: object, landscape: Landscape, *, need_p: bool = True, **values: object) -> Given:
    """From the parameters' `values`, or else from `at`: a map of those, a fit, or the path of either."""
    given = _resolved(at, landscape, need_p, values)
    if isinstance(given, FitResult) and not landscape.strips:
        single(given.data, "this use of its fit")
    return given


def _resolved(at: object, landscape: Landscape, need_p: bool, values: Mapping[str, object]) -> Given:
    named = {name: value for name, value in values.items() if value is not None}
    if at is None:
        return values_of(named, landscape, "The values", need_p=need_p)
    if named:
        raise InputError(f"Both `at` and {listing(named)} are given. Give one or the other.")
    if isinstance(at, Mapping):
        return values_of(at, landscape, "The values", need_p=need_p)
    if isinstance(at, str | os.PathLike):
        refuse_empty(at)
        return load_fit(at) if hdf5.is_hdf5(at) else values_of(read_values(at), landscape, str(at), need_p=need_p)
    result = getattr(at, "_result", at)
    if not isinstance(result, Given):
        raise InputError(f"`at` is a {type(at).__name__}. Give a dict of D, mu, k and p, a fit, or a file's path.")
    return result


def one_animal(given: Given, where: Any) -> tuple[Given, Any, list[str]]:
    """For a prediction: the values or the fit, `where` with a class if the fit needs one, and what was assumed.

    Unless `where` says otherwise, the animal is of the commonest class, and of a typical group.
    """
    if not isinstance(where, Mapping | None):
        return given, where, []
    chosen = dict(where or {})
    found = list[str]()
    shares = np.array(given.shares if isinstance(given, Mixture) else [1.0])
    if isinstance(given, FitResult):
        shares = given.design.by_class(np.exp(given.design.log_shares(given.theta))).mean(axis=1)
        if unnamed := [name for name in given.design.groupings if name not in chosen]:
            text = f"This is for a typical {' and '.join(unnamed)}, with no effect of its own. Name one with `where`."
            found.append(Caution("assumption", text))
    if len(shares) > 1 and CLASS not in chosen:
        chosen[CLASS] = str(shares.argmax() + 1)
        text = (
            f"This is for class {chosen[CLASS]} alone, the commonest, with {shares.max():.0%} of the animals. Choose a "
            "class with `where`. For all animals, add --population (`population=True` in Python)."
        )
        found.append(Caution("assumption", text))
    if isinstance(given, Mixture):
        given = given.members[class_number(chosen.pop(CLASS), len(shares))]
    return given, chosen, found


def lay_out(data: StudyData, given: Given) -> tuple[Layout, Rates]:
    """The rates of a study's animals. A fit may come from another study.

    With classes, the layout puts every animal in the first, and the groups of its other classes follow that one.
    """
    if isinstance(given, Values):
        timeline = Timeline.of(data)
        animals = len(data.records.individuals)
        if isinstance(given, Mixture):
            rates = given.rates(timeline)
            finite = rates._replace(**{name: np.maximum(getattr(rates, name), -1e3) for name in ("mu", "rate")})
            return replace(
                Layout.of(timeline, np.zeros(animals, int), finite, finite), fixed_operator=False, fixed_axis=False
            ), rates
        return Layout.alike(timeline, animals, given), given.rates(timeline)
    design = given.design_for(data)
    return design.layout, given.design.rates_for(design, given.theta)


def log_shares(data: StudyData, given: Given) -> np.ndarray:
    """(classes, individuals): each animal's log-chance of each class, its history apart."""
    if isinstance(given, FitResult):
        return given.design.log_shares(given.theta, given.design_for(data))
    with np.errstate(divide="ignore"):
        shares = np.log(given.shares if isinstance(given, Mixture) else [1.0])
    return np.repeat(shares[:, None], len(data.records.individuals), axis=1)
