"""Opening what a batch run saved, and taking draws of a fit's coefficients from any result that has them."""

import os
from dataclasses import replace

from fem_diffusion import hdf5
from fem_diffusion.diagnose.parametric_bootstrap import ParametricBootstrap
from fem_diffusion.diagnose.search import Search
from fem_diffusion.diagnose.suggestions import Suggestions
from fem_diffusion.errors import InputError
from fem_diffusion.inference.results.batch_run import Run
from fem_diffusion.inference.results.comparison import Comparison, StudyFits
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.inference.results.intervals import Bootstrap, Drawn, Intervals, Posterior, Profile
from fem_diffusion.inference.results.joint_parts import narrowing, part_fit
from fem_diffusion.inference.results.storage import read_fit
from fem_diffusion.results.rounding import same_likelihood
from fem_diffusion.study.parts import part_number

_OF_ONE_FIT = {kind._FILE_KIND: kind for kind in (Bootstrap, ParametricBootstrap, Posterior, Profile)}
_OF_MANY_FITS = {kind._FILE_KIND: kind for kind in (Comparison, StudyFits)}


def load_run(
    path: str | os.PathLike[str], fit_type: type[Fitted] = Fitted
) -> Intervals | Comparison | StudyFits | Suggestions:
    """The result in a batch run's file, finished or not. Its fits are made as `fit_type`."""
    with hdf5.read(path, "batch") as file:
        run = Run.read(file)
        kind = run.job.kind
        if kind == Suggestions._FILE_KIND:
            return Suggestions(Search.read(file), fit_type)
        if kind in _OF_MANY_FITS:
            return _OF_MANY_FITS[kind](run, fit_type)
        if kind not in _OF_ONE_FIT:
            raise InputError(f"{path}: holds a {kind} run. Repeat its command with this file as --out to see it.")
        fit = fit_type._of(read_fit(file))
    if kind == Posterior._FILE_KIND and not run.outcomes.values:
        raise InputError(f"{path}: holds no finished chain. Run `sample` again to finish it.")
    return _OF_ONE_FIT[kind](fit, run)


def drawn_from(source: object) -> Drawn | None:
    """The result with draws that `source` is, or whose file it names. Anything else, such as a fit, gives None."""
    name = "The bootstrap"
    if isinstance(source, str | os.PathLike) and hdf5.is_hdf5(source):
        with hdf5.read(source, "fit") as file:
            kind = _OF_ONE_FIT.get(file.attrs["kind"], Intervals)
        name = str(source)
        source = load_run(source) if issubclass(kind, Drawn) else None
    if not isinstance(source, Drawn):
        return None
    if not len(source._thetas):
        raise InputError(f"{name}: holds no finished replicate. Run `bootstrap` again to finish it.")
    return source


def draws_of(fit: FitResult, source: object) -> Drawn | None:
    """The same for an argument `draws`, which if it is given must have draws of this very fit."""
    if source is None:
        return None
    if (found := drawn_from(source)) is None:
        raise InputError("`draws` is not a bootstrap or a posterior, nor the file of one. Give one of those.")
    if fit.part is not None and found._result.data.parts:
        found = part_draws(found, fit.part)
    if not same_likelihood((found._result.data, found._result.model), (fit.data, fit.model)):
        raise InputError("`draws` comes from another study or model than this fit. Give this fit's own.")
    return found


def part_draws(drawn: Drawn, name: str) -> Drawn:
    """A joint fit's draws, as those of one part's share of it."""
    number = part_number(drawn._result.data, name)
    run = drawn._run
    narrow = narrowing(drawn._result, number)
    values = {index: one | {"theta": narrow(one["theta"])} for index, one in run.outcomes.values.items()}
    fit = type(drawn.fit)._of(part_fit(drawn._result, number, narrow))
    return type(drawn)(fit, replace(run, outcomes=replace(run.outcomes, values=values)))
