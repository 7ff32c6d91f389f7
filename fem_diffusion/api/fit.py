"""A fitted model, and all that can be done with it. Each method calls a function that lives with its topic."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypedDict, Unpack

from fem_diffusion.batch import BatchOptions
from fem_diffusion.errors import warn
from fem_diffusion.inference.evaluation import Evaluator
from fem_diffusion.inference.fitted import Fitted
from fem_diffusion.inference.intervals import CHAINS, DRAWS, TUNE, Bootstrap, Posterior, Profile
from fem_diffusion.inference.source import Source
from fem_diffusion.inference.storage import load_fit
from fem_diffusion.predict import experiments
from fem_diffusion.predict.draws import draws_of
from fem_diffusion.predict.goodness_results import SIMULATIONS, GoodnessOfFit, ParametricBootstrap
from fem_diffusion.predict.prediction import Prediction
from fem_diffusion.predict.setting import MAX_DRAWS

if TYPE_CHECKING:
    from fem_diffusion.api.study import Study


class Running(TypedDict, total=False):
    """The keywords that say where a batch runs."""

    workers: int | None
    scheduler: Any
    shard: str | None
    out: str | os.PathLike[str] | None


class Fit(Fitted):
    """The result of `Study.fit`. Printing it gives a table."""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a saved fit. It needs none of the files that it was made from."""
        return cls._of(load_fit(path))

    @property
    def study(self) -> "Study":
        """The study that was fitted."""
        from fem_diffusion.api.study import Study

        return Study._of(self._result.data)

    def bootstrap(self, replicates: int = 1000, *, seed: int = 0, **running: Unpack[Running]) -> Bootstrap:
        """Percentile intervals from refitting to animals drawn with replacement, as in the paper."""
        found = Bootstrap._make(Source.of(self._result), replicates, seed, BatchOptions(**running), Fit)
        warn(found._own_warnings())
        return found

    def profile(self, parameters: str | Sequence[str] | None = None, **running: Unpack[Running]) -> Profile:
        """Profile-likelihood intervals for every quantity, or for those named, such as `["D", "D*k"]`."""
        found = Profile._make(Source.of(self._result), parameters, BatchOptions(**running), Fit)
        warn(found._own_warnings())
        return found

    def sample(
        self,
        *,
        seed: int = 0,
        chains: int = CHAINS,
        draws: int = DRAWS,
        tune: int = TUNE,
        priors: Mapping[str, Mapping[str, float]] | None = None,
        **running: Unpack[Running],
    ) -> Posterior:
        """The posterior by NUTS: `draws` a chain, after `tune` to adapt. `priors` is like the study file's table."""
        source = Source.of(self._result)
        found = Posterior._make(
            source, priors, BatchOptions(**running), Fit, chains=chains, draws=draws, tune=tune, seed=seed
        )
        warn(found._own_warnings())
        return found

    def parametric_bootstrap(
        self,
        replicates: int = 200,
        *,
        seed: int = 0,
        workers: int | None = None,
        scheduler: Any = None,
        shard: str | None = None,
        out: str | os.PathLike[str] | None = None,
    ) -> ParametricBootstrap:
        """Simulate studies from the fit, and fit and check each. With `out`, a second run resumes the first."""
        options = BatchOptions(workers=workers, scheduler=scheduler, shard=shard, out=out)
        found = ParametricBootstrap._make(self, replicates, seed, options)
        warn(found.warnings)
        return found

    def predict(
        self,
        *,
        draws: object = None,
        where: Mapping[str, Any] | None = None,
        activity: float = 1.0,
        max_draws: int = MAX_DRAWS,
    ) -> Prediction:
        """As `Study.predict`, at the estimates. This fit's bootstrap or posterior as `draws` adds intervals."""
        fit, drawn = self._result, draws_of(self._result, draws)
        return Prediction._of(fit.data, fit, fit.mesh, drawn, where=where, activity=activity, max_draws=max_draws)

    def goodness_of_fit(self, *, simulations: int = SIMULATIONS, seed: int = 0) -> GoodnessOfFit:
        """Observed against expected recaptures, with envelopes and a p-value that allows for the estimation."""
        found = experiments.goodness_of_fit(Evaluator(self._result.data), self._result, simulations, seed)
        warn(found.warnings)
        return found

    def report(
        self,
        out: str | os.PathLike[str],
        *,
        draws: object = None,
        compare: bool = True,
        release: str | None = None,
        days: float | None = None,
        where: Mapping[str, Any] | None = None,
        title: str | None = None,
        seed: int = 0,
        overwrite: bool = False,
    ) -> dict[str, Any]:
        """Write the fit up as one HTML page that works offline. Gives the page's `warnings`, among other things.

        `draws`, this fit's bootstrap or posterior or its file, gives the intervals. `compare` fits the study's other
        models. The predictions are over `days`, by default the study's length, for an animal with the covariates
        `where`, by default the usual ones. The map is of a `release` in a site, by default that with most marked.
        """
        from fem_diffusion.report.gather import write_report

        asked: dict[str, Any] = {"release": release, "days": days, "where": where, "title": title, "seed": seed}
        found = write_report(self, out, draws=draws, compare=compare, overwrite=overwrite, **asked)
        warn(found["warnings"])
        return found
