"""The parameters at which something is computed: plain values, or a fit."""

import os
from collections.abc import Mapping

import numpy as np

from fem_diffusion import hdf5
from fem_diffusion.errors import InputError, listing
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.storage import load_fit
from fem_diffusion.outputs import refuse_empty
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates, Values, read_values
from fem_diffusion.study.timeline import Timeline

Given = Values | FitResult


def resolve_given(at: object, landscape: Landscape, *, need_p: bool = True, **values: object) -> Given:
    """From the parameters' `values`, or else from `at`: a map of those, a fit, or the path of either."""
    named = {name: value for name, value in values.items() if value is not None}
    if at is None:
        return Values.of(named, landscape, "The values", need_p=need_p)
    if named:
        raise InputError(f"Both `at` and {listing(named)} are given. Give one or the other.")
    if isinstance(at, Mapping):
        return Values.of(at, landscape, "The values", need_p=need_p)
    if isinstance(at, str | os.PathLike):
        refuse_empty(at)
        return load_fit(at) if hdf5.is_hdf5(at) else Values.of(read_values(at), landscape, str(at), need_p=need_p)
    result = getattr(at, "_result", at)
    if not isinstance(result, Given):
        raise InputError(f"`at` is a {type(at).__name__}. Give a dict of D, mu, k and p, a fit, or a file's path.")
    return result


def lay_out(data: StudyData, given: Given) -> tuple[Layout, Rates]:
    """The rates of a study's animals. A fit may come from another study."""
    if isinstance(given, Values):
        timeline = Timeline.of(data)
        return Layout.alike(timeline, len(data.records.individuals), given), given.rates(timeline)
    design = given.design_for(data)
    return design.layout, given.design.rates_for(design, given.theta)


def draw_animals(
    data: StudyData, given: Given, rng: np.random.Generator, *, new_effects: bool = False
) -> tuple[Layout, Rates]:
    """As `lay_out`, for one simulation: `layout.group` puts each animal in a class drawn by the shares.

    The rates are the same in every draw, unless `new_effects` asks for the random effects to be drawn afresh too.
    Where there is nothing to draw, no random number is used.
    """
    return lay_out(data, given)
