"""What a model's covariates and random effects do, as a result."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from fem_diffusion.errors import InputError, listing, prefixed
from fem_diffusion.inference.results import contrasts, own_values
from fem_diffusion.inference.results.effect_sentences import sentences
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.results.estimates import Estimates, estimate_rows, interval
from fem_diffusion.results.layout import Part, Points, Rows
from fem_diffusion.results.result import Result
from fem_diffusion.study.column_notes import area_notes
from fem_diffusion.study.parameters import link_of, to_natural
from fem_diffusion.text import figure, levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LIMITS = ("estimate", "lower", "upper")
_MOST_PRINTED = 12
"""Rows of one term, or of the animals. The rest are in the JSON and the CSV."""


class Effects(Result):
    """What each covariate does, with 95% intervals; and each site's, day's and animal's own values.

    While one covariate is varied, the others are held at their medians or commonest levels, on the reference ground.

    Example:
        >>> fit.effects().ratios[0]["versus"]
        'patch'
    """

    _KEYS = ("sentences", "coefficients", "ratios", "usual", "estimates", "curves", "sites", "days", "individuals")

    def __init__(
        self,
        fit: FitResult,
        row: Callable[[Quantity], dict[str, Any]] | None = None,
        source: str = "wald",
        warnings: Iterable[str] = (),
    ) -> None:
        """`row` gives a quantity's interval, and `source` says how: by default it is the fit's own."""
        self._fit = fit
        self._any_row = row or fit.row
        self._source = source
        self.time_unit = fit.data.records.unit
        self.notes = area_notes(fit.data, fit.model)
        self.warnings = [*warnings, *prefixed("In the fit", fit.warnings)]

    def _row(self, quantity: Quantity) -> dict[str, Any]:
        if not quantity.vector.any():  # such as k on the reference ground
            return quantity.row(quantity.offset, quantity.offset, quantity.offset)
        row = self._any_row(quantity)
        return {key: row[key] for key in ("parameter", "where", *_LIMITS)}

    def _table(self, chosen: Iterable[Quantity]) -> Estimates:
        return Estimates(map(self._row, chosen), self.time_unit)

    def _own(self, chosen: Iterable[Quantity]) -> Estimates:
        """A bootstrap draws the random effects afresh, so it says nothing of one site's or day's."""
        return (
            self._table(chosen)
            if self._source == "posterior"
            else Estimates(map(self._fit.row, chosen), self.time_unit)
        )

    @cached_property
    def _series(self) -> list[contrasts.Series]:
        return contrasts.all_series(self._fit.design, self._fit.theta)

    @cached_property
    def _coefficients(self) -> list[contrasts.Coefficient]:
        return contrasts.coefficients(self._fit.design)

    @cached_property
    def coefficients(self) -> list[dict[str, Any]]:
        """Rows of `parameter, term, estimate, se, lower, upper` on the log or logit scale, with R's contrasts.

        A contrast with a level that is on a boundary is infinite, and has no estimate. `se` is always Wald's.
        """
        rows = []
        for one in self._coefficients:
            row = self._row(one)
            error = self._fit.information.error(one.vector)
            infinite = error is None and (one.vector.round(9) * self._fit.boundary_sides).any()
            named = {"parameter": one.parameter, "term": one.term, "estimate": None if infinite else row["estimate"]}
            rows.append(named | {"se": error, "lower": row["lower"], "upper": row["upper"]})
        return rows

    @cached_property
    def ratios(self) -> list[dict[str, Any]]:
        """Each `parameter` at one `level` of a `covariate` against another, `versus`: `estimate, lower, upper`.

        `kind` is "ratio", "odds ratio" for p and the shares, or "difference" for the drift. A covariate that
        `has_levels` is compared with its first, and a number between its quartiles. `where` gives the factors that it
        interacts with.
        """
        described = ("parameter", "covariate", "level", "versus", "has_levels", "kind")
        rows = []
        for contrast in (one for series in self._series for one in series.contrasts):
            row = {key: getattr(contrast, key) for key in described} | self._row(contrast)
            if row["lower"] is None and row["upper"] is None and self._fit.information.error(contrast.vector) is None:
                row["estimate"] = None  # it is wherever the search happened to stop
            rows.append(row)
        return rows

    @property
    def sentences(self) -> list[str]:
        """The `ratios` in words."""
        return sentences(self.ratios, self.time_unit)

    @cached_property
    def usual(self) -> Estimates:
        """Each parameter but k, with all its covariates at their usual values, which `where` gives."""
        return self._table(contrasts.at_usual_values(self._fit.design, self._fit.theta))

    def _on_curve(self, point: Quantity) -> dict[str, Any]:
        """The fit has profile limits at a few points only, which would put a kink in the band. So that is Wald's."""
        fit = self._fit
        if self._source == "wald" and fit.information.error(point.vector) is not None:
            return fit.information.wald(point, fit.theta)
        return self._row(point)

    def _points(self, *, has_levels: bool) -> Estimates:
        rows = (
            (self._row(point) if has_levels else self._on_curve(point))
            | {"covariate": series.covariate, "has_levels": has_levels}
            for series in self._series
            if series.has_levels == has_levels and series.parameter != "share"
            for point in series.points
        )
        return Estimates(rows, self.time_unit)

    @cached_property
    def estimates(self) -> Estimates:
        """Each parameter at each level of a `covariate`, with the others at the same, usual, values."""
        return self._points(has_levels=True)

    @cached_property
    def curves(self) -> Estimates:
        """Likewise along the range of each numeric `covariate`."""
        return self._points(has_levels=False)

    @cached_property
    def sites(self) -> Estimates:
        """Each site's own value of a parameter with patch quality or `(1 | site)`, for the usual animal and day."""
        return self._own(own_values.of_sites(self._fit.design, self._fit.theta))

    @cached_property
    def days(self) -> Estimates:
        """Each day's own value of a parameter with `(1 | time)`, for the usual animal and place."""
        return self._own(own_values.of_days(self._fit.design, self._fit.theta))

    @cached_property
    def individuals(self) -> Estimates:
        """Each animal's own value of a parameter with `(1 | individual)`: its median and 95% range."""
        return Estimates(own_values.of_animals(self._fit), self.time_unit)

    def plot(self, *, sites: bool = False) -> "Figure":
        """Draw a panel for each covariate of each parameter, and for the days' and the animals' own values.

        Args:
            sites: Whether to draw each site's own values on the map instead.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = fit.effects().plot()
        """
        from fem_diffusion.report.effect_plots import map_sites, plot_effects

        if sites and not self.sites:
            raise InputError(
                f"In the model '{self._fit.name}' the sites have no values of their own. Add (1 | site), or an "
                "attribute of the sites, to a formula."
            )
        if sites:
            return map_sites(self._fit.data.landscape, self.sites, self.time_unit)
        if not (self.estimates or self.curves or self.days or self.individuals):
            raise InputError(f"The model '{self._fit.name}' has no covariate, so there is no effect to draw.")
        return plot_effects([*self.estimates, *self.curves], self.days, self.individuals, self.time_unit)

    def _extra(self) -> dict[str, Any]:
        return {"intervals": self._source}

    def _as_table(self) -> pd.DataFrame:
        rows = []
        for table in self._KEYS[1:]:
            for row in getattr(self, table):
                where = row.get("where", {})
                keys = {name: where[name] for name in ("site", "time", "individual") if name in where}
                rows.append({"table": table, **row, "where": where, **keys})
        return pd.DataFrame(rows)

    def _of_covariates(self) -> list[Part]:
        """The coefficients and the sentences."""
        rows = []
        left_out = 0
        terms = [(one.parameter, one.variables) for one in self._coefficients]
        for term, row in zip(terms, self.coefficients, strict=True):
            if terms.count(term) > _MOST_PRINTED:
                left_out += 1
                continue
            ratio = ""
            if term[1] and link_of(row["parameter"]) != "identity" and row["se"] is not None:
                exp = {key: None if row[key] is None else float(to_natural("ratio", row[key])) for key in _LIMITS}
                ratio = f"{figure(exp['estimate'])} ({interval(exp)})"
            numbers = [figure(row["estimate"]), figure(row["se"], 3), interval(row)]
            rows.append([row["parameter"], row["term"], *numbers, ratio])
        header = ["", "term", "estimate", "se", "95% interval", "as a ratio"]
        title = "Coefficients, on the log scale (logit for p and share, plain for the drift):"
        rest = f"{left_out:,} coefficients of terms with many levels are in the JSON only." if left_out else ""
        heading = "Effects, with the other covariates at their usual values (95% intervals):"
        return [Rows(header, rows, "<<>><<", title), rest, Points(heading, self.sentences)]

    def _in_brief(self) -> list[Part]:
        """What a printed fit adds to its estimates. A level of k is a ratio already, and needs no more words."""
        design = self._fit.design
        parts: list[Part] = []
        if any(one.parameter != "k" or not one.has_levels or one.by for one in self._series):
            parts += self._of_covariates()
        kinds = {kind for checked in design.formulas.values() for kind in checked.grouping_kinds.values()}
        has_own = {
            "site": "site" in kinds or design.landscape.ground.parcels is not None,
            "day": "day" in kinds,
            "animal": bool(design.animal_effects),
        }
        if owners := [f"{name}'s" for name, has in has_own.items() if has]:
            parts.append(f"The command `effects`, or fit.effects(), gives each {listing(owners)} own values.")
        return parts

    def _parts(self) -> list[Part]:
        names = {"wald": "the fit's own", "posterior": "from the posterior"}
        parts: list[Part] = [
            f"Model {self._fit.name}. The intervals are {names.get(self._source, 'from the bootstrap')}."
        ]
        parts += self._of_covariates()
        if held := [f"{row['parameter']}: {levels(row['where'])}" for row in self.usual if row["where"]]:
            parts.append(Points("The usual values:", held))
        titles = {"estimates": "At each level:", "sites": "Each site's own:", "days": "Each day's own:"}
        for name, title in titles.items():
            if rows := getattr(self, name):
                parts.append(estimate_rows(rows, self.time_unit, title))
        if self.individuals:
            first = self.individuals[:_MOST_PRINTED]
            title = f"Each animal's own, the first {len(first)} of {len(self.individuals):,}:"
            parts.append(estimate_rows(first, self.time_unit, title))
        return parts
