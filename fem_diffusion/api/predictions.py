"""The ways into a `Prediction`: from a study with values or a fit, and from a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fem_diffusion.api.base import FitBase, StudyBase
from fem_diffusion.api.predicting import Prediction
from fem_diffusion.errors import InputError
from fem_diffusion.inference.draws import load_draws
from fem_diffusion.inference.given import resolve_given
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.storage import fingerprint
from fem_diffusion.predict.setting import MAX_DRAWS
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
        at, thetas = load_draws(at) or (at, None)
        given = resolve_given(at, self._data.landscape, need_p=False, D=D, mu=mu, k=k)
        options = {"thetas": thetas, "where": where, "max_draws": max_draws}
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
        """As `Study.predict`, at the estimates. `draws`, this fit's bootstrap or posterior or its file, adds intervals."""
        result, thetas = self._result, None
        if draws is not None:
            if (found := load_draws(draws)) is None:
                raise InputError("`draws` is not a bootstrap or a posterior, nor the file of one. Give one of those.")
            if _key(found[0]) != _key(result):
                raise InputError("`draws` comes from another study or model than this fit. Give this fit's own.")
            thetas = found[1]
        options = {"thetas": thetas, "where": where, "max_draws": max_draws}
        return Prediction._of(result.data, result, result.mesh, options, activity)


def _key(result: FitResult) -> str:
    return fingerprint(replace(result.data, numerics=Numerics()), result.model)
