"""The ways into a `Prediction`: from a study with values or a fit, and from a fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fem_diffusion import hdf5
from fem_diffusion.api.base import FitBase, StudyBase
from fem_diffusion.api.intervals import Bootstrap, Posterior
from fem_diffusion.api.predicting import Prediction
from fem_diffusion.batch.store import read_batch
from fem_diffusion.errors import InputError
from fem_diffusion.hdf5 import read_json
from fem_diffusion.inference.draws import load_draws
from fem_diffusion.inference.given import resolve_given
from fem_diffusion.inference.result import FitResult
from fem_diffusion.predict.setting import MAX_DRAWS
from fem_diffusion.results.packing import fingerprint
from fem_diffusion.study.data import Numerics

Value = float | dict[str, float] | None


class StudyPredictions(StudyBase):
    def predict(
        self,
        at: object = None,
        *,
        D: Value = None,
        mu: Value = None,
        k: Value = None,
        where: Mapping[str, Any] | None = None,
        activity: float = 1.0,
        max_draws: int = MAX_DRAWS,
    ) -> Prediction:
        """What the model says of one animal on this study's map. No captures are needed.

        D (m² a day), mu (a day) and k are numbers or maps from habitat. Or `at` is a dict of those, a fit, a bootstrap
        or a posterior, or the path of any; the last two give intervals, from at most `max_draws` of their draws.
        `where` chooses a fit's covariates, such as `{"sex": "female"}`. `activity` is the share of time fit for moving.
        """
        at, drawn = _drawn(at) or (at, {})
        given = resolve_given(at, self._data.landscape, need_p=False, D=D, mu=mu, k=k)
        options = {"where": where, "max_draws": max_draws, **drawn}
        return Prediction._of(self._data, given, self._mesh, options, activity)


class FitPredictions(FitBase):
    def predict(
        self,
        *,
        draws: object = None,
        where: Mapping[str, Any] | None = None,
        activity: float = 1.0,
        max_draws: int = MAX_DRAWS,
    ) -> Prediction:
        """As `Study.predict`, at the estimates. This fit's bootstrap or posterior as `draws` adds intervals."""
        result, options = self._result, {"where": where, "max_draws": max_draws}
        if draws is not None:
            if (found := _drawn(draws)) is None:
                raise InputError("`draws` is not a bootstrap or a posterior, nor the file of one. Give one of those.")
            if _key(found[0]) != _key(result):
                raise InputError("`draws` comes from another study or model than this fit. Give this fit's own.")
            options |= found[1]
        return Prediction._of(result.data, result, result.mesh, options, activity)


def _drawn(source: Any) -> tuple[FitResult, dict[str, Any]] | None:
    """The fit of a bootstrap or a posterior, and its draws and their warnings as `Setting.of` takes them."""
    if (found := load_draws(source)) is None:
        return None
    result, thetas = found
    if isinstance(source, str | os.PathLike):
        with hdf5.read(source, "fit") as file:
            (job, outcomes), settings = read_batch(file), read_json(file, "settings")
        posterior = job.kind == "posterior"
        source = Posterior(result, outcomes, settings["priors"]) if posterior else Bootstrap(result, outcomes)
    try:
        doubts = source._own_warnings()
    except InputError as error:
        doubts = [f"The chains' convergence was not checked. {error}"]
    return result, {"thetas": thetas, "doubts": [f"In the {type(source).__name__.lower()}: {one}" for one in doubts]}


def _key(result: FitResult) -> str:
    return fingerprint(replace(result.data, numerics=Numerics()), result.model)
