"""A fitted model, and all that can be done with it. Each method calls a function that lives with its topic."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypedDict, Unpack

from fem_diffusion.abundance.result import Abundance
from fem_diffusion.api.saved_runs import draws_of
from fem_diffusion.batch import BatchOptions
from fem_diffusion.diagnose.check import goodness_of_fit
from fem_diffusion.diagnose.fit_check import SIMULATIONS
from fem_diffusion.diagnose.parametric_bootstrap import ParametricBootstrap
from fem_diffusion.diagnose.results import GoodnessOfFit
from fem_diffusion.diagnose.search import Settings, run_search
from fem_diffusion.diagnose.suggestions import Suggestions
from fem_diffusion.errors import warn
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.batch_job import Source
from fem_diffusion.inference.bootstrap import can_resample
from fem_diffusion.inference.results.effects import Effects
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.inference.results.influence import robust_estimates
from fem_diffusion.inference.results.intervals import CHAINS, DRAWS, TUNE, Bootstrap, Posterior, Profile
from fem_diffusion.inference.results.joint_parts import part_fit
from fem_diffusion.inference.results.storage import load_fit
from fem_diffusion.inference.results.user_likelihood import LogLikelihood
from fem_diffusion.predict.prediction import Prediction
from fem_diffusion.predict.setting import MAX_DRAWS, Request
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.study.parts import part_number, single

if TYPE_CHECKING:
    from fem_diffusion.api.study import Study


class Running(TypedDict, total=False):
    """The keywords that say where a batch runs."""

    workers: int | None
    scheduler: Any
    shard: str | None
    out: str | os.PathLike[str] | None


class Fit(Fitted):
    """A fitted model, from `Study.fit`. Printing it gives its table of estimates.

    D is in m² a unit of time and mu is a unit of time; `time_unit` names the unit.

    Example:
        >>> fit.converged, fit.time_unit
        (True, 'day')
    """

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a saved fit. It needs none of the files that it was made from.

        Args:
            path: A saved fit, or the file of a bootstrap, a profile or a posterior.

        Returns:
            The `Fit`.

        Example:
            >>> fit.save("fit.h5")
            >>> fd.Fit.load("fit.h5").loglik == fit.loglik
            True
        """
        return cls._of(load_fit(path))

    @property
    def study(self) -> "Study":
        """The study that was fitted."""
        from fem_diffusion.api.study import Study

        return Study._of(self._result.data)

    def part(self, name: str) -> Self:
        """One part's share of a joint fit, for its predictions, abundance, goodness of fit and report.

        Args:
            name: The part's name.

        Returns:
            A `Fit` of that part's own study, with the joint fit's estimates and uncertainty. The joint fit's bootstrap
            or posterior serves as its `draws`.

        Example:
            >>> joint = fd.Study.joint({"north": study, "south": study}, models=study.models, mesh={"tolerance": 0.5})
            >>> list(joint.fit().part("north").study.sites)
            ['A', 'B', 'C']
        """
        return self._of(part_fit(self._result, part_number(self._result.data, name)))

    def effects(self, *, draws: object = None) -> Effects:
        """What each covariate does, as ratios, curves and sentences; and each site's, day's and animal's own values.

        Args:
            draws: This fit's bootstrap of either kind or its posterior, or the file of one, for the intervals. By
                default they are the fit's own.

        Returns:
            The `Effects`.

        Example:
            >>> study.fit("sexes").effects().sentences[0]
            'The death rate, mu, is ... times as high for sex “male” as for sex “female”...'
        """
        drawn = draws_of(self._result, draws)
        if drawn is None:
            return Effects(self._result)
        return Effects(self._result, drawn._row, drawn._FILE_KIND, drawn._passed_on())

    def likelihood(self) -> LogLikelihood:
        """The log-likelihood as a fast, smooth function of the coefficients, for SciPy, emcee or PyMC.

        Returns:
            A callable with `names`, `estimate`, `covariance`, `value_and_gradient` and `check`. It can be pickled.

        Example:
            >>> loglik = fit.likelihood()
            >>> loglik(loglik.estimate + 0.1) < fit.loglik
            True
        """
        Source.of(self._result)  # refuses one part of a joint fit
        return LogLikelihood(self._result)

    def robust_estimates(self) -> Estimates:
        """The estimates with limits from the animals' own scores (the sandwich), which do not assume the model.

        Report these if the fit check rejects the model. They allow for animals that vary more than it says, but not
        for a bias in the estimates. They need some tens of recaptured animals.

        Returns:
            The rows of `estimates` and `derived`, without those of single groups.

        Example:
            >>> fit.robust_estimates()[0]["estimate"] == fit.estimates[0]["estimate"]
            True
        """
        return robust_estimates(self._result)

    def bootstrap(
        self, replicates: int = 1000, *, seed: int = 0, **running: Unpack[Running]
    ) -> Bootstrap | ParametricBootstrap:
        """Percentile intervals from refitting to animals drawn with replacement, as in the paper.

        With random effects of groups, such as species, whole groups are drawn. Effects of sites or days, or a
        phylogeny, leave nothing independent to draw, so for those this is `parametric_bootstrap`.

        Args:
            replicates: How many refits to make.
            seed: The seed of the random numbers. The same seed gives the same result.
            workers: How many local processes to use; by default one a core, if that pays.
            scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
            shard: "I/N" runs only part I of N, for a job array. `fd.merge` joins the parts.
            out: An HDF5 file that results go to as they finish. The same call again resumes or extends it.

        Returns:
            A `Bootstrap`.

        Example:
            >>> len(fit.bootstrap(2, workers=1).draws)
            2
        """
        if not can_resample(self._result.design):
            return self.parametric_bootstrap(replicates, seed=seed, **running)
        found = Bootstrap._make(Source.of(self._result), replicates, seed, BatchOptions(**running), Fit)
        warn(found._own_warnings())
        return found

    def profile(self, parameters: str | Sequence[str] | None = None, **running: Unpack[Running]) -> Profile:
        """Profile-likelihood intervals, which suit parameters that the data say little about.

        Args:
            parameters: The quantities to profile, such as `["D", "D*k"]`; by default all.
            workers: How many local processes to use; by default one a core, if that pays.
            scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
            shard: "I/N" runs only part I of N, for a job array. `fd.merge` joins the parts.
            out: An HDF5 file that results go to as they finish. The same call again resumes or extends it.

        Returns:
            A `Profile`.

        Example:
            >>> limits = fit.profile("p", workers=1).estimates
        """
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
        """Sample the posterior by NUTS.

        Args:
            seed: The seed of the random numbers. The same seed gives the same result.
            chains: How many chains to run, at least 2.
            draws: How many draws to keep from each chain.
            tune: How many draws each chain first spends on adapting.
            priors: Changes to the priors, as in the study file's table, such as `{"mu": {"median": 0.1, "sd": 1}}`.
            workers: How many local processes to use; by default one a core, if that pays.
            scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
            shard: "I/N" runs only part I of N, for a job array. `fd.merge` joins the parts.
            out: An HDF5 file that results go to as they finish. The same call again resumes or extends it.

        Returns:
            A `Posterior`.

        Example:
            >>> len(fit.sample(chains=2, draws=10, tune=10, workers=1).draws)  # real work needs the defaults
            20
        """
        source = Source.of(self._result)
        found = Posterior._make(
            source, priors, BatchOptions(**running), Fit, chains=chains, draws=draws, tune=tune, seed=seed
        )
        warn(found._own_warnings())
        return found

    def parametric_bootstrap(
        self, replicates: int = 200, *, seed: int = 0, **running: Unpack[Running]
    ) -> ParametricBootstrap:
        """Simulate studies from the fit, and fit and check each.

        Args:
            replicates: How many refits to make.
            seed: The seed of the random numbers. The same seed gives the same result.
            workers: How many local processes to use; by default one a core, if that pays.
            scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
            shard: "I/N" runs only part I of N, for a job array. `fd.merge` joins the parts.
            out: An HDF5 file that results go to as they finish. The same call again resumes or extends it.

        Returns:
            A `ParametricBootstrap`.

        Example:
            >>> fit.parametric_bootstrap(1, workers=1).replicates
            1
        """
        found = ParametricBootstrap._make(self, replicates, seed, BatchOptions(**running))
        warn(found.warnings)
        return found

    def predict(
        self,
        *,
        draws: object = None,
        where: Mapping[str, Any] | None = None,
        population: bool = False,
        start: object = None,
        wald: bool | None = None,
        activity: float = 1.0,
        max_draws: int = MAX_DRAWS,
    ) -> Prediction:
        """What the fitted model says of one animal, or of the population, on the study's map.

        Args:
            draws: This fit's bootstrap of either kind or its posterior, or the file of one. It adds intervals.
            where: The covariates of the animal and the day, such as `{"sex": "female"}`, for a fit that has any.
            population: Whether to predict for all kinds of animal together, in the proportions of those marked, and
                through the fitted season. `where` then narrows the population, or holds a day's covariate constant.
            start: The date or time at which the population sets out; by default the first release. It implies
                `population`.
            wald: Whether a fit's predictions get Wald intervals. By default those for the population do.
            activity: The share of time that is fit for movement, above 0 and at most 1.
            max_draws: The most draws to use for the intervals.

        Returns:
            A `Prediction`, whose methods answer the questions.

        Example:
            >>> "natal_lower" in fit.predict(draws=bootstrap).occupancy(5).table
            True
        """
        single(self._result.data, "a prediction")
        fit = self._result
        drawn = draws_of(self._result, draws)
        request = Request(where=where, population=population, start=start, drawn=drawn, wald=wald, max_draws=max_draws)
        return Prediction._of(fit.data, fit, fit.mesh, request, activity)

    def abundance(self, *, area: Any = None, by: str | None = None, draws: object = None, seed: int = 0) -> Abundance:
        """How many animals were in the sites in each round of field work, and how many there were in all.

        Args:
            area: Where to count all the animals that emerged: a number of hectares of ground like the sites, a
                habitat's name, or an outline as a GIS file or a geometry. By default the sites.
            by: A covariate of the animals, such as "sex", whose levels are counted apart.
            draws: This fit's bootstrap of either kind or its posterior, or the file of one. By default the intervals
                carry the fit's Wald uncertainty.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            An `Abundance`.

        Example:
            >>> sorted(fit.abundance().total)
            ['estimate', 'lower', 'upper']
        """
        found = Abundance._of(self._result, draws_of(self._result, draws), seed, area, by)
        warn(found.warnings)
        return found

    def goodness_of_fit(self, *, simulations: int = SIMULATIONS, seed: int = 0) -> GoodnessOfFit:
        """Observed against expected recaptures, with envelopes and a p-value that allows for the estimation.

        Args:
            simulations: How many studies to simulate for the envelopes and the p-value.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            A `GoodnessOfFit`.

        Example:
            >>> 0 < fit.goodness_of_fit(simulations=99).p_value <= 1
            True
        """
        found = goodness_of_fit(Evaluator(self._result.data), self._result, simulations, seed)
        warn(found.warnings)
        return found

    def suggest(
        self,
        steps: int = 1,
        *,
        terms: str | Sequence[str] | None = None,
        seed: int = 0,
        workers: int | None = None,
        scheduler: Any = None,
        out: str | os.PathLike[str] | None = None,
    ) -> Suggestions:
        """Fit and check each further term that suits the study, and take the best if it is worth its parameters.

        Args:
            steps: The most terms to take. The search stops sooner once the check passes.
            terms: Those to try, out of "individual", "classes", "classes_mu", "homing", "drift", "site_k", "site_p",
                "day_p" and "free_D"; by default all.
            seed: The seed of the random numbers. The same seed gives the same result.
            workers: How many local processes to use; by default one a core, if that pays.
            scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
            out: An HDF5 file that the fits go to as they finish. The same call again resumes or extends it.

        Returns:
            `Suggestions`.

        Example:
            >>> fit.suggest(terms=["site_p"], workers=1).candidates[0]["term"]
            'site_p'
        """
        options = BatchOptions(workers=workers, scheduler=scheduler, out=out)
        found = Suggestions(run_search(self._result, Settings.of(steps, terms), seed, options), Fit)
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
        """Write the fit up as one HTML page that works offline.

        Args:
            out: The page, ending in .html.
            draws: This fit's bootstrap or posterior, or its file. It gives the intervals.
            compare: Whether to fit the study's other models too.
            release: The site whose release is mapped; by default that with most animals marked.
            days: The time to predict over, in the study's unit; by default the study's length.
            where: The covariates of the animal that is predicted for; by default the usual ones.
            title: The page's heading.
            seed: The seed of the random numbers. The same seed gives the same result.
            overwrite: Whether to replace a file that is not an earlier output of the same kind.

        Returns:
            The page's `out`, `model`, `p_value` of goodness of fit, `warnings` and `notes`.

        Example:
            >>> fit.report("report.html", compare=False, days=1)["out"]
            'report.html'
        """
        from fem_diffusion.report.sections import write_report

        asked: dict[str, Any] = {"release": release, "days": days, "where": where, "title": title, "seed": seed}
        drawn = draws_of(self._result, draws)
        found = write_report(self, out, drawn=drawn, compare=compare, overwrite=overwrite, **asked)
        warn(found["warnings"])
        return found
