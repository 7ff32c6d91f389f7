"""Simulation, goodness of fit, study design and the report."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from fem_diffusion.api import simulation
from fem_diffusion.api.base import FitBase, StudyBase
from fem_diffusion.api.designs import Designs, read_candidates
from fem_diffusion.api.goodness import PARAMETRIC, SIMULATIONS, GoodnessOfFit, ParametricBootstrap
from fem_diffusion.batch import BatchOptions, digest, run_batch, whole
from fem_diffusion.errors import InputError, warn
from fem_diffusion.inference.given import resolve_given
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.source import identity
from fem_diffusion.inference.storage import write_fit
from fem_diffusion.likelihood.accuracy import warnings_of
from fem_diffusion.predict.design_candidates import candidate
from fem_diffusion.predict.goodness import assess
from fem_diffusion.predict.goodness_bootstrap import Replicate, assess_fit
from fem_diffusion.predict.simulate_outcomes import Outcomes
from fem_diffusion.predict.tracks import check_size, follow_walkers
from fem_diffusion.predict.walk import Walkers
from fem_diffusion.predict.walk_lattice import Lattice
from fem_diffusion.readers.writer import write_study
from fem_diffusion.study.rates import Values

if TYPE_CHECKING:
    from fem_diffusion.api.fit import Fit
    from fem_diffusion.api.study import Study

Value = float | dict[str, float] | None
MAX_SIMULATIONS = 100_000


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole("seed", seed, 0))


def _simulations(count: int) -> int:
    if whole("simulations", count, 99) > MAX_SIMULATIONS:
        raise InputError(f"simulations is {count:,}. Give at most {MAX_SIMULATIONS:,}.")
    return count


def goodness_of(result: FitResult, simulations: int = SIMULATIONS, seed: int = 0) -> GoodnessOfFit:
    found = assess_fit(result, result.data, result.theta, _simulations(simulations), _generator(seed))
    return GoodnessOfFit(result.data, found, bool(len(result.theta)), simulation.inherited(result))


class StudyAssessment(StudyBase):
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
        D: Value = None,
        mu: Value = None,
        k: Value = None,
        p: Value = None,
    ) -> "Study":
        """A study with the same map, models, first captures and searches, and with simulated recaptures.

        `design` changes the field work, as a candidate of `Study.design` does. The `method` is "elements", or "walk":
        a random walk on cells of `cell` metres, with a `home_range` in metres if given. `out` is a folder to write.
        """
        from fem_diffusion.api.study import Study

        rng, given = _generator(seed), resolve_given(at, self._data.landscape, D=D, mu=mu, k=k, p=p)
        planned = candidate(self._data, design, "design", "The design")
        data, warnings = simulation.simulate(self, planned, given, rng, method, cell, home_range)
        note = f"The recaptures are simulated (method {method}, seed {seed})."
        data = replace(data, notes=(*data.notes, note))
        if out is not None:
            write_study(data, out, comment=note)
        warn(warnings + simulation.inherited(given))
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
        D: Value = None,
        mu: Value = None,
        k: Value = None,
    ) -> pd.DataFrame:
        """Random walks at full activity from a site or a point (x, y), with a position every `step` days.

        The rows are `individual, time, x, y, habitat, site, fate`, in the sites' coordinate system. `where` chooses
        among a fit's covariates of the individual and the day. `cell` and `home_range` are as in `simulate`.
        """
        landscape, rng = self._data.landscape, _generator(seed)
        simulation.positive(days=days, step=step, cell=cell, home_range=home_range)
        given = resolve_given(at, landscape, need_p=False, D=D, mu=mu, k=k)
        if where and isinstance(given, Values):
            raise InputError("`where` chooses among a fit's covariates, but plain values have none. Leave it out.")
        values = given if isinstance(given, Values) else given.design.values(given.theta, where, self._data)
        check_size(whole("animals", animals, 1), days, step)
        lattice = Lattice.of(landscape, cell)
        place = simulation.starting_cells(self._data, lattice, release, animals, rng)
        table = follow_walkers(
            landscape, values, Walkers(lattice, place, np.zeros(animals), home_range, rng), days, step
        )
        warn(lattice.warnings + simulation.inherited(given))
        return table

    def goodness_of_fit(
        self,
        at: object = None,
        *,
        simulations: int = SIMULATIONS,
        seed: int = 0,
        D: Value = None,
        mu: Value = None,
        k: Value = None,
        p: Value = None,
    ) -> GoodnessOfFit:
        """Check the records against given values, or a fit. One from another study is a test of its predictions."""
        data, rng, count = self._data, _generator(seed), _simulations(simulations)
        given = resolve_given(at, data.landscape, D=D, mu=mu, k=k, p=p)
        if isinstance(given, FitResult) and simulation.fitted_to(given, data):
            result = goodness_of(given, count, seed)
        else:
            layout, rates, plan, solution = self._solve(given)  # type: ignore[attr-defined]
            found = assess(Outcomes(data, layout, solution.solver), rates, (), count, rng)
            warnings = warnings_of(plan, solution, data.numerics) + simulation.inherited(given)
            result = GoodnessOfFit(data, found, False, warnings)
        warn(result.warnings)
        return result

    def design(
        self,
        at: object = None,
        *,
        candidates: Mapping[str, Any] | str | os.PathLike[str] | None = None,
        model: str | None = None,
        D: Value = None,
        mu: Value = None,
        k: Value = None,
        p: Value = None,
    ) -> Designs:
        """The precision to expect of this study's design, and of each candidate, if the given values are the truth.

        `candidates` maps names to changes (`animals, sites, days, searches, effort, releases`), or is a TOML file of
        them. The `model` to be fitted is by default that of the fit `at`, or else the study's first.
        """
        data, (changes, source) = self._data, read_candidates(candidates)
        given = resolve_given(at, data.landscape, D=D, mu=mu, k=k, p=p)
        plans = {"as it is": data} if len(data.records.captures) or not changes else {}
        plans |= {str(name): candidate(data, keys, str(name), source) for name, keys in changes.items()}
        found = [simulation.precision(self, planned, given, model, name) for name, planned in plans.items()]
        warnings = [warning for each in found for warning in each[2]] + simulation.inherited(given)
        result = Designs(found[0][0], [each[1] for each in found], warnings)
        warn(result.warnings)
        return result


class FitAssessment(FitBase):
    def goodness_of_fit(self, *, simulations: int = SIMULATIONS, seed: int = 0) -> GoodnessOfFit:
        """Observed against expected recaptures, with envelopes and a p-value that allows for the estimation."""
        result = goodness_of(self._result, simulations, seed)
        warn(result.warnings)
        return result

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
        result, options = self._result, BatchOptions(workers=workers, scheduler=scheduler, shard=shard, out=out)
        outcomes = run_batch(
            Replicate(result, SIMULATIONS),
            whole("replicates", replicates, 1),
            seed=seed,
            options=options,
            kind=PARAMETRIC,
            identity=digest(identity(result.data, result.model), result.theta),
            describe=partial(write_fit, result=result),
        )
        found = ParametricBootstrap(result, outcomes, seed)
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
    ) -> dict[str, Any]:
        """Write the fit up as one HTML page that works offline. Gives the page's `warnings`, among other things.

        `draws`, this fit's bootstrap or posterior or its file, gives the intervals. `compare` fits the study's other
        models. The predictions are over `days`, by default the study's length, for an animal with the covariates
        `where`, by default the usual ones. The map is of a `release` in a site, by default that with most marked.
        """
        from fem_diffusion.api.reporting import write_report

        asked: dict[str, Any] = {"release": release, "days": days, "where": where, "title": title, "seed": seed}
        found = write_report(cast("Fit", self), out, draws=draws, compare=compare, **asked)
        warn(found["warnings"])
        return found
