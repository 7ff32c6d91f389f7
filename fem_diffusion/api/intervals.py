"""The results of a bootstrap, a profile and a posterior."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fem_diffusion.batch import Outcomes
from fem_diffusion.inference import bootstrap, chains, profile, quantities
from fem_diffusion.inference.posterior import optional
from fem_diffusion.inference.quantities import Quantity
from fem_diffusion.inference.result import FitResult
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.text import blocks, bullets, figure

if TYPE_CHECKING:
    from fem_diffusion.api.fit import Fit


class _Intervals:
    """What the three share. Printing one gives a table."""

    _KEYS: tuple[str, ...]

    def __init__(self, result: FitResult, outcomes: Outcomes) -> None:
        self._result, self._outcomes = result, outcomes
        self._quantities = quantities.parameters(result.design) + quantities.derived(result.design)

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
        rows = (dict(row) for row in self._rows if (row["parameter"] not in self._result.design.predictors) == derived)
        return Estimates(rows, self._result.data.records.unit)

    @property
    def fit(self) -> "Fit":
        """The maximum-likelihood fit that this started from."""
        from fem_diffusion.api.fit import Fit

        return Fit._of(self._result)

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
        return self._own_warnings() + [f"Of the fit: {warning}" for warning in self._result.warnings]

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        own = {name: getattr(self, name) for name in (*self._KEYS, "estimates", "derived", "warnings")}
        result = self._result
        return {"name": result.name, "loglik": result.loglik, **own, "notes": list(result.data.notes)}

    def __repr__(self) -> str:
        result = self._result
        return blocks(
            f"Model {result.name}, log-likelihood {result.loglik:.2f}.\n{self._method()}",
            repr(Estimates(self._rows, result.data.records.unit)),
            bullets("Notes on the input:", result.data.notes),
            bullets("WARNINGS:", self.warnings),
        )

    def _frame(self, thetas: np.ndarray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({q.label: q.natural(q.link(thetas)) for q in self._quantities}, index=index)


class Bootstrap(_Intervals):
    """Percentile intervals from resampling the animals. The estimates are the fit's own."""

    _KEYS = ("replicates", "failed", "failures", "accuracy")

    @cached_property
    def _thetas(self) -> np.ndarray:
        return self._outcomes.stack("theta").reshape(-1, len(self._result.theta))

    @property
    def replicates(self) -> int:
        """How many have been run, the failed ones included."""
        return len(self._outcomes.values) + self.failed

    @property
    def failed(self) -> int:
        return len(self._outcomes.failures)

    @property
    def failures(self) -> dict[int, str]:
        """The reason for each failure, by the replicate's number."""
        return dict(self._outcomes.failures)

    @property
    def accuracy(self) -> dict[str, Any]:
        """How many replicates the full solver `checked`, and the `worst` shortfall in log-likelihood that it mended."""
        found = bootstrap.shortfalls(self._outcomes)
        return {"checked": len(found), "worst": float(found.max()) if len(found) else None}

    @property
    def draws(self) -> pd.DataFrame:
        """Every quantity, on the natural scale, in each replicate that succeeded."""
        return self._frame(self._thetas, pd.Index(list(self._outcomes.values), name="replicate"))

    def _row(self, quantity: Quantity) -> dict[str, Any]:
        return bootstrap.percentile_row(self._result, quantity, self._thetas)

    def _own_warnings(self) -> list[str]:
        return bootstrap.bootstrap_warnings(self._result, self._outcomes, self._quantities)

    def _method(self) -> str:
        text = f"Percentile intervals from {self.replicates:,} bootstrap replicates, of which {self.failed:,} failed."
        if (found := self.accuracy)["checked"]:
            text += f"\n{found['checked']:,} were refitted exactly, which gained at most {figure(found['worst'], 2)}."
        return text


class Profile(_Intervals):
    """Profile-likelihood intervals, one-sided where the data bound only one side."""

    _KEYS = ("failed", "accuracy")

    def __init__(self, result: FitResult, outcomes: Outcomes, parameters: list[str] | None) -> None:
        super().__init__(result, outcomes)
        self._targets = profile.Targets(result.design, parameters)
        self._quantities = self._targets.quantities

    @property
    def failed(self) -> int:
        """The number of searches for a limit that failed."""
        return len(self._outcomes.failures)

    @property
    def accuracy(self) -> dict[str, Any]:
        """How many limits the full solver `checked`, and the `worst` error in log-likelihood that it mended."""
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


class Posterior(_Intervals):
    """Posterior medians and central intervals. Each row also has `rhat`, `ess` and `ess_tail`."""

    _KEYS = ("chains", "divergences", "priors", "accuracy")

    def __init__(self, result: FitResult, outcomes: Outcomes, priors: dict[str, dict[str, float]]) -> None:
        super().__init__(result, outcomes)
        self.priors = priors
        """For each free parameter: `median`, `sd` on the log or logit scale, and the 95% range `lower` to `upper`."""
        self._chains = outcomes.stack("theta")
        self._thetas = np.concatenate(self._chains)

    @property
    def chains(self) -> int:
        return len(self._chains)

    @property
    def divergences(self) -> int:
        return int(self._outcomes.stack("diverging").sum())

    @property
    def accuracy(self) -> dict[str, Any]:
        """How many draws the full solver `checked`, and the log-likelihood's usual `error` and its `worst` there."""
        return chains.solver_error(self._outcomes)

    @property
    def draws(self) -> pd.DataFrame:
        """Every quantity, on the natural scale, by chain and draw."""
        index = pd.MultiIndex.from_product([range(size) for size in self._chains.shape[:2]], names=["chain", "draw"])
        return self._frame(self._thetas, index)

    def to_arviz(self) -> Any:
        """The groups `posterior` and `sample_stats`, for ArviZ's plots and summaries. `D*k` is named `Dk`."""
        arviz, (values, labels) = optional("arviz"), chains.variables(self._result.design, self._chains)
        groups = {"posterior": values, "sample_stats": {name: self._outcomes.stack(name) for name in chains.STATS}}
        axes = {
            "coords": {f"{name}_level": names for name, names in labels.items()},
            "dims": {name: [f"{name}_level"] for name in labels},
        }
        return arviz.from_dict(**groups, **axes) if arviz.__version__[0] == "0" else arviz.from_dict(groups, **axes)

    def _row(self, quantity: Quantity) -> dict[str, Any]:
        return chains.posterior_row(optional("arviz"), quantity, self._chains)

    def _own_warnings(self) -> list[str]:
        design, rows = self._result.design, list(zip(self._quantities, self._rows, strict=True))
        sd = design.constant(**{name: self.priors.get(name, {}).get("sd", 0.0) for name in design.predictors})
        return chains.posterior_warnings(self._result, self._outcomes, rows, sd)

    def _method(self) -> str:
        ranges = (f"{name} {figure(row['lower'], 2)} to {figure(row['upper'], 2)}" for name, row in self.priors.items())
        text = (
            f"Posterior medians and intervals from {self.chains} chains of {self._chains.shape[1]:,} draws, with "
            f"{self.divergences} divergences.\nThe priors' 95% ranges: {'; '.join(ranges)}."
        )
        if (found := self.accuracy)["checked"]:
            text += (
                f"\nAt {found['checked']} draws checked, the log-likelihood was off by at most {found['worst']:.2g}."
            )
        return text
