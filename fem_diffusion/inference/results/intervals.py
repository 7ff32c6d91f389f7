"""The results of a bootstrap, a profile and a posterior."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import h5py
import numpy as np
import pandas as pd

from fem_diffusion.batch import BatchOptions, Outcomes
from fem_diffusion.batch.store import Job
from fem_diffusion.errors import Caution, InputError, listing, prefixed
from fem_diffusion.inference import bootstrap, profile
from fem_diffusion.inference.batch_job import Source, job_identity
from fem_diffusion.inference.nuts import optional
from fem_diffusion.inference.posterior import priors_for, run_posterior
from fem_diffusion.inference.priors import SPREAD_PRIOR, Priors
from fem_diffusion.inference.results import chains, quantities
from fem_diffusion.inference.results.batch_run import Run
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.inference.results.storage import write_fit
from fem_diffusion.results.estimates import Estimates, estimate_rows
from fem_diffusion.results.layout import Part
from fem_diffusion.results.result import Result
from fem_diffusion.text import figure

CHAINS = 4
DRAWS = 500
TUNE = 150
"""A posterior's defaults. They give an effective size of some hundreds for a model that the data determine."""


def names_of(given: str | Sequence[str] | None) -> list[str] | None:
    """One name or several as a list without repeats; None for none."""
    return [given] if isinstance(given, str) else list(dict.fromkeys(given or ())) or None


class Intervals(Result):
    """Intervals round a fit, from a batch run."""

    _FILE_KIND: ClassVar[str]

    def __init__(self, fit: Fitted, run: Run) -> None:
        self.fit: Any = fit
        """The maximum-likelihood `Fit` that this started from."""
        self.notes = fit.notes
        self.time_unit = fit.time_unit
        self._result = fit._result
        self._run = run
        self._outcomes = run.outcomes
        self._quantities = quantities.parameters(self._result.design) + quantities.derived(self._result.design)

    @classmethod
    def _after(
        cls, fit: FitResult, outcomes: Outcomes, settings: dict[str, Any], seed: int, fit_type: type[Fitted]
    ) -> Self:
        job = Job(cls._FILE_KIND, job_identity(fit.data, fit.model, settings), seed)
        return cls(fit_type._of(fit), Run(job, settings, outcomes))

    def _row(self, quantity: Quantity) -> dict[str, Any]:
        raise NotImplementedError

    def _own_warnings(self) -> list[str]:
        raise NotImplementedError

    def _method(self) -> str:
        raise NotImplementedError

    @cached_property
    def _rows(self) -> list[dict[str, Any]]:
        return [self._row(quantity) for quantity in self._quantities]

    def _table(self, *, derived: bool) -> Estimates:
        free = {quantity.parameter for quantity in quantities.parameters(self._result.design)}
        rows = (dict(row) for row in self._rows if (row["parameter"] not in free) == derived)
        return Estimates(rows, self.time_unit)

    @property
    def estimates(self) -> Estimates:
        """The free parameters, with 95% intervals. A limit that does not exist is None."""
        return self._table(derived=False)

    @property
    def derived(self) -> Estimates:
        """The mean `lifetime`, the mean lifetime `displacement` (Eq. 12) and `D*k`, likewise."""
        return self._table(derived=True)

    @property
    def warnings(self) -> list[str]:
        """In words, each reason not to trust a number, the fit's own included."""
        return self._own_warnings() + prefixed("Of the fit", self._result.warnings)

    def _extra(self) -> dict[str, Any]:
        return {"name": self.fit.name, "loglik": self.fit.loglik, "estimates": self.estimates, "derived": self.derived}

    def _parts(self) -> list[Part]:
        return [
            f"Model {self.fit.name}, log-likelihood {self.fit.loglik:.2f}.\n{self._method()}",
            estimate_rows(self._rows, self.time_unit),
        ]

    def _write_into(self, file: h5py.File) -> None:
        write_fit(file, self._result)
        self._run.write(file)


class Drawn(Intervals):
    """Intervals from draws of the coefficients. Each kind serves wherever draws are taken."""

    @cached_property
    def _thetas(self) -> np.ndarray:
        """(draws, coefficients)"""
        return self._outcomes.stack("theta").reshape(-1, len(self._result.theta))

    @property
    def draws(self) -> pd.DataFrame:
        """Every quantity, on the natural scale, in each replicate that succeeded."""
        return self._frame(self._thetas, pd.Index(list(self._outcomes.values), name="replicate"))

    def _passed_on(self) -> list[str]:
        """The warnings that hold for whatever is worked out from the draws."""
        try:
            found = self._own_warnings()
        except InputError as error:
            found = [Caution("unchecked", f"The chains' convergence was not checked. {error}")]
        return prefixed(f"In the {self._FILE_KIND}", found)

    def _frame(self, thetas: np.ndarray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({q.label: q.natural(q.link(thetas)) for q in self._quantities}, index=index)


class Bootstrap(Drawn):
    """Percentile intervals from resampling the animals, or with random effects their groups.

    The estimates are the fit's own.

    Example:
        >>> bootstrap.failed, len(bootstrap.draws)
        (0, 6)
    """

    _KEYS = ("replicates", "failed", "failures", "accuracy")
    _FILE_KIND = "bootstrap"

    @classmethod
    def _make(cls, source: Source, replicates: int, seed: int, options: BatchOptions, fit_type: type[Fitted]) -> Self:
        return cls._after(*bootstrap.run_bootstrap(source, replicates, seed, options), {}, seed, fit_type)

    @property
    def replicates(self) -> int:
        """How many have been run, the failed ones included."""
        return len(self._outcomes.values) + self.failed

    @property
    def failed(self) -> int:
        """How many replicates failed. The intervals leave them out."""
        return len(self._outcomes.failures)

    @property
    def failures(self) -> dict[int, str]:
        """The reason for each failure, by the replicate's number."""
        return dict(self._outcomes.failures)

    @property
    def accuracy(self) -> dict[str, Any]:
        """How many replicates the true likelihood `checked`, and the `worst` shortfall that it mended."""
        found = bootstrap.shortfalls(self._outcomes)
        return {"checked": len(found), "worst": float(found.max()) if len(found) else None}

    def _row(self, quantity: Quantity) -> dict[str, Any]:
        return bootstrap.percentile_row(self._result, quantity, self._thetas, resampled=True)

    def _own_warnings(self) -> list[str]:
        return bootstrap.bootstrap_warnings(self._result, self._outcomes, self._quantities)

    def _method(self) -> str:
        text = f"Percentile intervals from {self.replicates:,} bootstrap replicates, of which {self.failed:,} failed."
        if self._result.design.effects:
            text += f"\nEach draws whole levels of {listing(self._result.design.groupings)}, with all their animals."
        if (found := self.accuracy)["checked"]:
            text += f"\n{found['checked']:,} were refitted exactly, which gained at most {figure(found['worst'], 2)}."
        return text


class Profile(Intervals):
    """Profile-likelihood intervals, one-sided where the data bound only one side.

    Example:
        >>> list(profile.points)
        ['quantity', 'value', 'loglik']
    """

    _KEYS = ("failed", "accuracy")
    _FILE_KIND = "profile"

    @classmethod
    def _make(
        cls, source: Source, parameters: str | Sequence[str] | None, options: BatchOptions, fit_type: type[Fitted]
    ) -> Self:
        names = names_of(parameters)
        return cls._after(*profile.run_profile(source, names, options), {"parameters": names}, 0, fit_type)

    def __init__(self, fit: Fitted, run: Run) -> None:
        super().__init__(fit, run)
        self._targets = profile.Targets(self._result.design, run.settings["parameters"])
        # A file of an earlier format has no searches for the rows that its release did not show.
        self._quantities = [one for one in self._targets.quantities if self._targets.task(one, 1) < run.outcomes.count]
        self._targets.quantities = self._quantities

    @property
    def failed(self) -> int:
        """The number of searches for a limit that failed."""
        return len(self._outcomes.failures)

    @property
    def accuracy(self) -> dict[str, Any]:
        """How many limits the true likelihood `checked`, and the `worst` error in log-likelihood that it mended."""
        found = self._outcomes.stack("reduced_error")
        found = found[np.isfinite(found)]
        return {"checked": len(found), "worst": float(found.max()) if len(found) else None}

    @property
    def points(self) -> pd.DataFrame:
        """The profile log-likelihood at each value that the searches visited: `quantity, value, loglik`."""
        rows = set()
        for order, quantity in enumerate(self._quantities):
            for side in (-1, 1):
                found = self._outcomes.values.get(self._targets.task(quantity, side), {})
                for distance, loglik in found.get("curve", ()):
                    value = quantity.natural(profile.link_at(self._result, quantity, side, distance))
                    rows.add((order, quantity.label, float(value), float(loglik)))
        return pd.DataFrame([row[1:] for row in sorted(rows)], columns=["quantity", "value", "loglik"])

    def _row(self, quantity: Quantity) -> dict[str, Any]:
        return profile.profile_row(self._result, self._targets, quantity, self._outcomes)

    def _own_warnings(self) -> list[str]:
        return profile.profile_warnings(self._result, self._targets, self._outcomes)

    def _method(self) -> str:
        return "Profile-likelihood intervals: the values at which the best log-likelihood is within 1.92 of that."


class Posterior(Drawn):
    """Posterior medians and central intervals. Each row also has `rhat`, `ess` and `ess_tail`.

    Example:
        >>> posterior.draws.index.names
        FrozenList(['chain', 'draw'])
    """

    _KEYS = ("chains", "divergences", "priors", "accuracy")
    _FILE_KIND = "posterior"

    @classmethod
    def _make(
        cls,
        source: Source,
        changes: Mapping[str, Any] | None,
        options: BatchOptions,
        fit_type: type[Fitted],
        *,
        chains: int,
        draws: int,
        tune: int,
        seed: int,
    ) -> Self:
        priors = priors_for(source.design, changes, options)
        fit, outcomes = run_posterior(source, priors, chains=chains, draws=draws, tune=tune, seed=seed, options=options)
        settings = {"priors": priors.table, "draws": int(draws), "tune": int(tune)}
        return cls._after(fit, outcomes, settings, seed, fit_type)

    def __init__(self, fit: Fitted, run: Run) -> None:
        super().__init__(fit, run)
        self.priors: dict[str, dict[str, float]] = run.settings["priors"]
        """For each free parameter: `median`, `sd` on the log or logit scale, and the 95% range `lower` to `upper`."""
        self._chains = run.outcomes.stack("theta")

    def _write_into(self, file: h5py.File) -> None:
        write_fit(file, self._result)
        self._run.write(file, partial(chains.write_chains, design=self._result.design, outcomes=self._outcomes))

    @property
    def chains(self) -> int:
        """How many chains finished."""
        return len(self._chains)

    @property
    def divergences(self) -> int:
        """How many draws diverged. Any at all may mean that part of the posterior is missed."""
        return int(self._outcomes.stack("diverging").sum())

    @property
    def accuracy(self) -> dict[str, Any]:
        """How many draws the true likelihood `checked`, and the usual `error` and the `worst` of the surrogate."""
        return chains.solver_error(self._outcomes)

    @property
    def draws(self) -> pd.DataFrame:
        """Every quantity, on the natural scale, by chain and draw."""
        index = pd.MultiIndex.from_product([range(size) for size in self._chains.shape[:2]], names=["chain", "draw"])
        return self._frame(self._thetas, index)

    def to_arviz(self) -> Any:
        """The draws for ArviZ's plots and summaries.

        Returns:
            ArviZ's groups `posterior` and `sample_stats`. `D*k` is named `Dk`.

        Example:
            >>> groups = posterior.to_arviz()
        """
        arviz = optional("arviz")
        values, labels = chains.variables(self._result.design, self._chains)
        groups = {"posterior": values, "sample_stats": {name: self._outcomes.stack(name) for name in chains.STATS}}
        axes = {
            "coords": {f"{name}_level": names for name, names in labels.items()},
            "dims": {name: [f"{name}_level"] for name in labels},
        }
        return arviz.from_dict(**groups, **axes) if arviz.__version__[0] == "0" else arviz.from_dict(groups, **axes)

    def _row(self, quantity: Quantity) -> dict[str, Any]:
        return chains.posterior_row(optional("arviz"), quantity, self._chains)

    def _own_warnings(self) -> list[str]:
        design = self._result.design
        rows = list(zip(self._quantities, self._rows, strict=True))
        sd = np.pad(Priors.from_table(design, self.priors).sd, (0, design.size - design.free), constant_values=1.0)
        return chains.posterior_warnings(self._result, self._outcomes, rows, sd)

    def _method(self) -> str:
        ranges = (f"{name} {figure(row['lower'], 2)} to {figure(row['upper'], 2)}" for name, row in self.priors.items())
        text = (
            f"Posterior medians and intervals from {self.chains} chains of {self._chains.shape[1]:,} draws, with "
            f"{self.divergences} divergences.\nThe priors' 95% ranges: {'; '.join(ranges)}."
        )
        if self._result.spread_limits:
            text += f" A spread's is half-normal with the scale {SPREAD_PRIOR:g}, and a signal's is uniform."
        if (found := self.accuracy)["checked"]:
            text += (
                f"\nAt {found['checked']} draws checked, the log-likelihood was off by at most {found['worst']:.2g}."
            )
        return text
