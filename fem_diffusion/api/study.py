"""The ways to make a study, and all that can be done with it. Each method calls a function of its topic."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self, Unpack

import pandas as pd
from shapely.geometry.base import BaseGeometry

from fem_diffusion import examples
from fem_diffusion.api import joint
from fem_diffusion.api.fit import Fit, Running
from fem_diffusion.api.models import compare_models, model_with
from fem_diffusion.api.saved_runs import drawn_from
from fem_diffusion.batch import BatchOptions, spread
from fem_diffusion.design.precision import designs
from fem_diffusion.design.results import Designs
from fem_diffusion.diagnose.check import goodness_of_fit
from fem_diffusion.diagnose.fit_check import SIMULATIONS
from fem_diffusion.diagnose.parametric_bootstrap import ParametricBootstrap
from fem_diffusion.diagnose.results import GoodnessOfFit
from fem_diffusion.errors import warn
from fem_diffusion.inference.bootstrap import can_resample
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.parameter_values import resolve_given
from fem_diffusion.inference.results.comparison import Comparison
from fem_diffusion.inference.results.intervals import CHAINS, DRAWS, TUNE, Bootstrap, Posterior, Profile
from fem_diffusion.inference.results.study_contents import StudyContents
from fem_diffusion.inference.study_summary import check_models
from fem_diffusion.inference.transfer import Transfer
from fem_diffusion.likelihood.reference import History
from fem_diffusion.outputs import refuse_empty
from fem_diffusion.predict.prediction import Prediction
from fem_diffusion.predict.setting import MAX_DRAWS, Request
from fem_diffusion.readers import build_study, load_study
from fem_diffusion.readers.studyfile import joint_study
from fem_diffusion.readers.writer import check_folder, write_study
from fem_diffusion.simulate.study import simulate_study
from fem_diffusion.simulate.tracks import simulate_tracks
from fem_diffusion.study.data import Rule, RuleKeywords
from fem_diffusion.study.parameters import ValueKeywords
from fem_diffusion.study.parts import single
from fem_diffusion.study.rules import check_model


class Comparing(Running, total=False):
    """How `Study.compare` runs."""

    simulations: int


class Study(StudyContents):
    """A mark-recapture study. `Study.load` reads one from a study file; this builds one in memory.

    The arguments are the study file's keys. Each map or table may also be a file's path.

    Args:
        habitats: Shapely outlines in metres, by habitat; or a table with a geometry column.
        sites: The same for the sites.
        captures: A pandas table of `individual, time, site`, and any covariates of the animal.
        searches: A table of `time, site` and optional `effort`; or "all".
        activity: A table of `time, activity`: the share of each day that is fit for movement.
        traps: A table of `site, start, end` and optional `effort`, for traps that stay open.
        releases: A table of `batch, time, count`, and `site` or `x, y`, for marks that a batch shares.
        encounters: A table of `time, site, count`, of animals caught and not marked.
        position_error: The standard deviation of the captures' `x, y` in metres, if they are exact positions.
        time_unit: The name of one unit of time, such as "night", where the times are plain numbers.
        models: By name, the rule for each parameter, such as `{"A": {"k": "~ habitat"}}`.
        landscape: The other keys of `[landscape]`, such as `{"boundary": "absorbing"}`.
        data: The other keys of `[data]`.
        mesh: The keys of `[mesh]`; see `with_mesh`.
        priors: The keys of `[priors]`.

    Example:
        >>> from shapely import box
        >>> plot = fd.Study(habitats={"meadow": box(0, 0, 500, 500)}, sites={"A": box(200, 200, 300, 300)})
        >>> list(plot.sites)
        ['A']
    """

    def __init__(
        self,
        *,
        habitats: object = None,
        sites: object = None,
        captures: object = None,
        searches: object = None,
        activity: object = None,
        traps: object = None,
        releases: object = None,
        encounters: object = None,
        position_error: float | None = None,
        time_unit: str | None = None,
        models: Mapping[str, Mapping[str, Rule]] | None = None,
        landscape: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        mesh: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        def merged(table: Mapping[str, Any] | None, **keys: object) -> dict[str, Any]:
            return {**(table or {}), **{key: value for key, value in keys.items() if value is not None}}

        tables = {"captures": captures, "searches": searches, "activity": activity}
        tables |= {"traps": traps, "releases": releases, "encounters": encounters}
        self._data = build_study(
            merged(landscape, habitats=habitats, sites=sites),
            merged(data, **tables, position_error=position_error, time_unit=time_unit) or None,
            models=models,
            mesh=mesh,
            priors=priors,
        )
        check_models(self._data, check_model)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file and all that it names.

        Args:
            path: The study file.

        Returns:
            The `Study`. Bad input raises `InputError`, with every problem that was found.

        Example:
            >>> _ = study.simulate(fit, out="simulated")
            >>> list(fd.Study.load("simulated/study.toml").sites)
            ['A', 'B', 'C']
        """
        refuse_empty(path)
        data = load_study(path)
        check_models(data, check_model)
        return cls._of(data)

    @classmethod
    def example(cls, name: str = "meadows") -> Self:
        """A bundled, simulated study.

        Args:
            name: "meadows", "beetles" or "network".

        Returns:
            The `Study`.

        Example:
            >>> len(fd.Study.example("meadows").sites)
            14
        """
        return cls.load(examples.folder(name) / "study.toml")

    @classmethod
    def joint(
        cls,
        parts: Mapping[str, Any],
        *,
        models: Mapping[str, Mapping[str, Rule]] | None = None,
        reference: str | None = None,
        mesh: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> Self:
        """Several landscapes or years as one study, whose parts share parameters. The parts' own models are ignored.

        Args:
            parts: By name, a `Study` or a study file's path; or a dict with that as `file`, beside covariates of the
                part's animals, such as `{"file": north, "year": 2019}`. Formulas may name those, and `part`.
            models: By name, the rule for each parameter, such as `{"shared": {"p": "~ part"}}`.
            reference: The habitat with k = 1; by default the one that most parts have as theirs.
            mesh: The keys of `[mesh]`; see `with_mesh`.
            priors: The keys of `[priors]`.

        Returns:
            The joint `Study`.

        Example:
            >>> fd.Study.joint({"north": study, "south": {"file": study, "year": 2021}}).parts
            ['north', 'south']
        """
        tables = {"parts": parts, "landscape": {"reference": reference}, "models": models}
        data = joint_study(tables | {"mesh": mesh, "priors": priors})
        check_models(data, check_model)
        return cls._of(data)

    def transfer(self, model: str | None = None, *, seed: int = 0) -> Transfer:
        """Fit each part of a joint study alone, and see how well that fit predicts every other part's recaptures.

        Args:
            model: The name of one of the study's models; by default its first.
            seed: The seed of any random starts.

        Returns:
            A `Transfer`, with each held-out log-likelihood beside that of the part's own fit.

        Example:
            >>> joint = fd.Study.joint({"north": study, "south": study}, models=study.models, mesh={"tolerance": 0.5})
            >>> abs(joint.transfer().pairs[0]["loss"]) < 0.1
            True
        """
        found = Transfer(self._data, model, seed)
        warn(found.warnings)
        return found

    def fit(
        self,
        model: str | None = None,
        *,
        correlation: object = None,
        starts: int | None = None,
        seed: int = 0,
        workers: int | None = None,
        scheduler: Any = None,
        **rules: Unpack[RuleKeywords],
    ) -> Fit:
        """Fit a model by maximum likelihood.

        Rules given here replace those of the named model. With rules and no name, the rest are "~ 1".

        Args:
            model: The name of one of the study's models; by default its first.
            correlation: How alike the groups of a random effect such as `(1 | species)` are: a Newick tree or a
                correlation matrix, as a file or a DataFrame; or a dict of those by grouping.
            starts: How many starting points to try: by default one, or several for classes. All but the first are
                random.
            seed: The seed of the random numbers. The same seed gives the same result.
            workers: How many local processes to use; by default one a core, if that pays.
            scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
            **rules: For any parameter (`D`, `mu`, `k`, `p`, `rate`, `drift_x`, `drift_y`, `homing`: see
                `Study.loglik`), a formula such as "~ habitat", or a number or dict that fixes it. `classes` is the
                number of unseen classes of animal, which formulas name as `class`, and `share` the formula for their
                shares.

        Returns:
            The `Fit`. Each reason not to trust it is also issued as a `ResultWarning`.

        Example:
            >>> study.fit(D=8000, k=0.15).converged
            True
        """
        name, chosen = model_with(self._evaluator, model, rules, correlation)
        where = spread(BatchOptions(workers=workers, scheduler=scheduler))
        apart = scheduler is not None or (workers or 1) > 1
        result = fit_model(
            self._data, name, chosen, mesh=self._mesh, starts=starts, seed=seed, spread=where, apart=apart
        )
        fit = Fit._of(result)
        warn(fit.warnings)
        return fit

    def loglik(self, at: object = None, **values: Unpack[ValueKeywords]) -> float:
        """The log-likelihood at given values.

        Args:
            at: The parameters: a dict of D, mu, k and p, a fit, or the path of either.
            **values: Or else the parameters themselves, each a number or a dict by habitat. `D` is diffusion, in m² a
                unit of time, and `mu` mortality, a unit of time. `k` is the preference for a habitat, relative to the
                reference. `drift_x` and `drift_y` are velocities towards the east and north, in metres a unit of time.
                `p`, the chance of capture in one search, and `rate`, at which an open trap catches an animal inside it,
                are numbers or dicts by site. `homing` is one number: return flights a unit of active time.
                `site_factors`, such as `{"k": {"A": 1.6}}`, multiply D, mu or k inside some sites.

        Returns:
            The log-likelihood, within the mesh's tolerance or else with a `ResultWarning`.

        Example:
            >>> study.loglik(D=8000, mu=0.12, k=0.15, p=0.45) < 0
            True
        """
        if self.parts:
            evaluated = joint.evaluate(self._data, at, values)
            loglik = evaluated["loglik"]
            found = evaluated["warnings"]
        else:
            loglik, found = self._evaluator.loglik(resolve_given(at, self._data.landscape, **values))
        warn(found)
        return float(loglik)

    def evaluate(self, at: object = None, **values: Unpack[ValueKeywords]) -> dict[str, Any]:
        """The log-likelihood at given values, with its parts and its numerical error.

        Args:
            at: The parameters: a dict of D, mu, k and p, a fit, or the path of either.
            **values: Or else the parameters themselves, such as `D=8000, mu=0.12`: see `Study.loglik`.

        Returns:
            What `loglik --json` prints: `loglik, segments, individuals, accuracy, warnings, notes`.

        Example:
            >>> segments = study.evaluate(fit)["segments"]
        """
        if self.parts:
            found = joint.evaluate(self._data, at, values)
        else:
            found = self._evaluator.evaluate(resolve_given(at, self._data.landscape, **values))
        warn(found["warnings"])
        return found

    def follow(
        self,
        individual: str | None = None,
        at: object = None,
        *,
        release: str | tuple[float, float] | BaseGeometry | None = None,
        time: str | float | None = None,
        **values: Unpack[ValueKeywords],
    ) -> History:
        """One animal's whereabouts before and after each search, by Eq. 4–5.

        Args:
            individual: An animal's id. Without one, an animal is released at `release` and never seen again.
            at: The parameters: a dict of D, mu, k and p, a fit, or the path of either.
            release: A site, a point (x, y) or a polygon in the landscape's metres. It replaces the place of the first
                release.
            time: When an animal with no id is released, as the tables give times; by default the start.
            **values: Or else the parameters themselves, such as `D=8000, mu=0.12`: see `Study.loglik`.

        Returns:
            A `History`, with a visit for each search.

        Example:
            >>> history = study.follow(at=fit, release="A")
            >>> history.visits[0].seen
            False
        """
        single(self._data, "following an animal")
        given = resolve_given(at, self._data.landscape, **values)
        history, found = self._evaluator.follow(given, individual, release, time)
        warn(found)
        return history

    def bootstrap(
        self, model: str | None = None, *, replicates: int = 1000, seed: int = 0, **running: Unpack[Running]
    ) -> Bootstrap | ParametricBootstrap:
        """Percentile intervals from refitting to animals drawn with replacement, as in the paper.

        The model is fitted first, unless `out` already holds its fit.

        Args:
            model: The name of one of the study's models; by default its first.
            replicates: How many refits to make.
            seed: The seed of the random numbers. The same seed gives the same result.
            workers: How many local processes to use; by default one a core, if that pays.
            scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
            shard: "I/N" runs only part I of N, for a job array. `fd.merge` joins the parts.
            out: An HDF5 file that results go to as they finish. The same call again resumes or extends it.

        Returns:
            A `Bootstrap`.

        Example:
            >>> study.bootstrap(replicates=2, workers=1).replicates
            2
        """
        source = self._evaluator.source(model)
        if not can_resample(source.design):
            return self.fit(model).bootstrap(replicates, seed=seed, **running)
        found = Bootstrap._make(source, replicates, seed, BatchOptions(**running), Fit)
        warn(found.warnings)
        return found

    def profile(
        self, model: str | None = None, *, parameters: str | Sequence[str] | None = None, **running: Unpack[Running]
    ) -> Profile:
        """Profile-likelihood intervals, which suit parameters that the data say little about.

        The model is fitted first, unless `out` already holds its fit.

        Args:
            model: The name of one of the study's models; by default its first.
            parameters: The quantities to profile, such as `["D", "D*k"]`; by default all.
            workers: How many local processes to use; by default one a core, if that pays.
            scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
            shard: "I/N" runs only part I of N, for a job array. `fd.merge` joins the parts.
            out: An HDF5 file that results go to as they finish. The same call again resumes or extends it.

        Returns:
            A `Profile`.

        Example:
            >>> limits = study.profile(parameters="p", workers=1).estimates
        """
        found = Profile._make(self._evaluator.source(model), parameters, BatchOptions(**running), Fit)
        warn(found.warnings)
        return found

    def sample(
        self,
        model: str | None = None,
        *,
        seed: int = 0,
        chains: int = CHAINS,
        draws: int = DRAWS,
        tune: int = TUNE,
        priors: Mapping[str, Mapping[str, float]] | None = None,
        **running: Unpack[Running],
    ) -> Posterior:
        """Sample the posterior by NUTS.

        The model is fitted first, unless `out` already holds its fit.

        Args:
            model: The name of one of the study's models; by default its first.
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
            >>> study.sample(chains=2, draws=10, tune=10, workers=1).chains  # real work needs the defaults
            2
        """
        source = self._evaluator.source(model)
        found = Posterior._make(
            source, priors, BatchOptions(**running), Fit, chains=chains, draws=draws, tune=tune, seed=seed
        )
        warn(found.warnings)
        return found

    def compare(
        self,
        models: Sequence[str] | None = None,
        *,
        starts: int | None = None,
        seed: int = 0,
        **running: Unpack[Comparing],
    ) -> Comparison:
        """Fit several models, rank them by AIC, and test each nested pair.

        Args:
            models: The names of the models; by default all of the study's.
            starts: How many starting points to try: by default one, or several for classes. All but the first are
                random.
            simulations: How many studies to simulate for each test of the number of classes: by default 99, and 0
                for none.
            seed: The seed of the random numbers. The same seed gives the same result.
            workers: How many local processes to use; by default one a core, if that pays.
            scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
            shard: "I/N" runs only part I of N, for a job array. `fd.merge` joins the parts.
            out: An HDF5 file that results go to as they finish. The same call again resumes or extends it.

        Returns:
            A `Comparison`.

        Example:
            >>> study.compare(["edge"], workers=1).models[0]["weight"]
            1.0
        """
        asked: dict[str, Any] = {**running}
        simulations = asked.pop("simulations", 99)
        found = compare_models(self._evaluator, models, simulations, starts, seed, BatchOptions(**asked))
        warn(found.warnings)
        return found

    def predict(
        self,
        at: object = None,
        *,
        where: Mapping[str, Any] | None = None,
        population: bool = False,
        start: object = None,
        wald: bool | None = None,
        activity: float = 1.0,
        max_draws: int = MAX_DRAWS,
        **values: Unpack[ValueKeywords],
    ) -> Prediction:
        """What the model says of one animal, or of the population, on this study's map. No captures are needed.

        Args:
            at: The parameters: a dict of D, mu and k, a fit, a result with draws, or the path of any. Draws, from a
                bootstrap or a posterior, give intervals.
            where: The covariates of the animal and the day, such as `{"sex": "female"}`, for a fit that has any.
            population: Whether to predict for all kinds of animal together, in the proportions of those marked, and
                through the fitted season. `where` then narrows the population, or holds a day's covariate constant.
            start: The date or time at which the population sets out; by default the first release. It implies
                `population`.
            wald: Whether a fit's predictions get Wald intervals. By default those for the population do.
            activity: The share of time that is fit for movement, above 0 and at most 1.
            max_draws: The most draws to use for the intervals.
            **values: Or else the parameters themselves, such as `D=8000, mu=0.12`: see `Study.loglik`.

        Returns:
            A `Prediction`, whose methods answer the questions.

        Example:
            >>> table = study.predict(D=8000, mu=0.12, k=0.15).occupancy(5).table
        """
        single(self._data, "a prediction")
        drawn = drawn_from(at)
        given = resolve_given(drawn or at, self._data.landscape, need_p=False, **values)
        request = Request(where=where, population=population, start=start, drawn=drawn, wald=wald, max_draws=max_draws)
        return Prediction._of(self._data, given, self._mesh, request, activity)

    def simulate(
        self,
        at: object = None,
        *,
        seed: int = 0,
        design: Mapping[str, Any] | None = None,
        method: str = "elements",
        cell: float | None = None,
        home_range: float | None = None,
        out: str | os.PathLike[str] | None = None,
        **values: Unpack[ValueKeywords],
    ) -> "Study":
        """A study with the same map, models, first captures and searches, and with simulated recaptures.

        Args:
            at: The parameters: a dict of D, mu, k and p, a fit, or the path of either.
            seed: The seed of the random numbers. The same seed gives the same result.
            design: Changes to the field work, as in a candidate of `Study.design`, such as `{"animals": 500}`.
            method: "elements", or "walk" for a random walk on square cells.
            cell: The random walk's step in metres; by default a 16th of a site.
            home_range: Gives the walk a home range with this standard deviation, in metres.
            out: A folder to write the study to.
            **values: Or else the parameters themselves, such as `D=8000, mu=0.12`: see `Study.loglik`.

        Returns:
            The simulated `Study`.

        Example:
            >>> simulated = study.simulate(D=8000, mu=0.12, k=0.15, p=0.45, seed=1)
        """
        options: dict[str, Any] = {"design": design, "method": method, "cell": cell, "home_range": home_range}
        given = None if self.parts else resolve_given(at, self._data.landscape, **values)
        if out is not None:
            check_folder(out)
        if given is None:
            data, found = joint.simulate(self._data, at, values, seed=seed, **options)
        else:
            data, found = simulate_study(self._evaluator, given, seed=seed, **options)
        if out is not None:
            write_study(data, out, comment=data.notes[-1])
        warn(found)
        return Study._of(data)

    def tracks(
        self,
        at: object = None,
        *,
        release: object,
        days: float = 30.0,
        animals: int = 10,
        step: float = 0.05,
        seed: int = 0,
        cell: float | None = None,
        home_range: float | None = None,
        where: Mapping[str, Any] | None = None,
        **values: Unpack[ValueKeywords],
    ) -> pd.DataFrame:
        """Simulate the paths of single animals, as random walks at full activity.

        Args:
            at: The parameters: a dict of D, mu and k, a fit, or the path of either.
            release: A site, or a point (x, y) in the sites' coordinate system.
            days: For how long, in the study's unit of time.
            animals: How many.
            step: The time between positions.
            seed: The seed of the random numbers. The same seed gives the same result.
            cell: The random walk's step in metres; by default a 16th of a site.
            home_range: Gives the walk a home range with this standard deviation, in metres.
            where: The covariates of the animal and the day, such as `{"sex": "female"}`, for a fit that has any.
            **values: Or else the parameters themselves, such as `D=8000, mu=0.12`: see `Study.loglik`.

        Returns:
            A table of `individual, time, x, y, habitat, site, fate`, in the sites' coordinate system.

        Example:
            >>> paths = study.tracks(fit, release="A", days=1, animals=2, cell=20)
        """
        single(self._data, "simulating tracks")
        given = resolve_given(at, self._data.landscape, need_p=False, **values)
        table, found = simulate_tracks(
            self._data,
            given,
            release=release,
            days=days,
            animals=animals,
            step=step,
            seed=seed,
            cell=cell,
            home_range=home_range,
            where=where,
        )
        warn(found)
        return table

    def goodness_of_fit(
        self,
        at: object = None,
        *,
        simulations: int = SIMULATIONS,
        seed: int = 0,
        **values: Unpack[ValueKeywords],
    ) -> GoodnessOfFit:
        """Check the records against given values, or a fit. One from another study is a test of its predictions.

        Args:
            at: The parameters: a dict of D, mu, k and p, a fit, or the path of either.
            simulations: How many studies to simulate for the envelopes and the p-value.
            seed: The seed of the random numbers. The same seed gives the same result.
            **values: Or else the parameters themselves, such as `D=8000, mu=0.12`: see `Study.loglik`.

        Returns:
            A `GoodnessOfFit`.

        Example:
            >>> checked = study.goodness_of_fit(D=8000, mu=0.12, k=0.15, p=0.45, simulations=99)
        """
        single(self._data, "the goodness of fit")
        given = resolve_given(at, self._data.landscape, **values)
        found = goodness_of_fit(self._evaluator, given, simulations, seed)
        warn(found.warnings)
        return found

    def design(
        self,
        at: object = None,
        *,
        candidates: Mapping[str, Any] | str | os.PathLike[str] | None = None,
        model: str | None = None,
        **values: Unpack[ValueKeywords],
    ) -> Designs:
        """The precision to expect of this study's design, and of each candidate, if the given values are the truth.

        Args:
            at: The parameters: a dict of D, mu, k and p, a fit, or the path of either.
            candidates: By name, changes to the field work (`animals, sites, days, searches, effort, releases`); or a
                TOML file of them.
            model: The model that would be fitted; by default that of the fit `at`, or else the study's first.
            **values: Or else the parameters themselves, such as `D=8000, mu=0.12`: see `Study.loglik`.

        Returns:
            `Designs`, with the standard errors to expect of each.

        Example:
            >>> planned = study.design(fit, candidates={"larger": {"animals": 240}})
        """
        single(self._data, "planning a design")
        given = resolve_given(at, self._data.landscape, **values)
        found = designs(self._evaluator, given, candidates, model)
        warn(found.warnings)
        return found
