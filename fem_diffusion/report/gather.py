"""Gathering what the report shows. A part that cannot be computed gives its reason, and the rest go on."""

import logging
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_diffusion.batch import BatchOptions, whole
from fem_diffusion.errors import Caution, InputError, ResultWarning, kind_of, prefixed, suggest
from fem_diffusion.files import atomic, check_writable
from fem_diffusion.inference import compare
from fem_diffusion.inference.comparison import Comparison
from fem_diffusion.inference.evaluation import Evaluator
from fem_diffusion.inference.fitted import Fitted
from fem_diffusion.inference.intervals import Drawn
from fem_diffusion.inference.many import Entry, fit_entries
from fem_diffusion.inference.result import FitResult
from fem_diffusion.outputs import check_output
from fem_diffusion.predict.draws import draws_of
from fem_diffusion.predict.experiments import goodness_of_fit
from fem_diffusion.predict.goodness_results import SIMULATIONS
from fem_diffusion.predict.prediction import Prediction
from fem_diffusion.predict.setting import MOVEMENT, horizon
from fem_diffusion.report import fit_plots, page
from fem_diffusion.report.assessment_plots import WIDE, plot_goodness
from fem_diffusion.report.group_plots import plot_groups
from fem_diffusion.report.overview import plot_overview
from fem_diffusion.report.pictures import frames, picture
from fem_diffusion.results.packing import rules
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import StudyData

log = logging.getLogger(__name__)

MAX_DRAWS = 200
_ONE_SITE = ("day", "interval", "history")
"""The panels of goodness of fit that say anything when no move is possible."""


def check_options(data: StudyData, out: str | os.PathLike[str], release: object, days: object, seed: object) -> None:
    """Refuse what can be refused before any fitting."""
    check_writable(out)
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: is not a page's name. End it in .html.")
    page.check_packages()
    whole("seed", seed, 0)
    if days is not None and np.isinf(horizon(days)):
        raise InputError("The report needs a finite time. Give `days` a number, or leave it out.")
    if release is not None and str(release) not in data.landscape.sites:
        raise InputError(f"There is no site '{release}'. {suggest(str(release), data.landscape.sites)}")


def _usual_animal(result: FitResult) -> dict[str, Any]:
    """The commonest level, or the middle value, of each covariate of the individual or the day that movement has."""
    design, records, where = result.design, result.data.records, {}
    for parameter in MOVEMENT:
        for name, cells in design.predictors[parameter].cells.items():
            if name in design.landscape.classes:
                continue
            if name in design.groupings or (name == CLASS and design.classes > 1):
                continue  # the prediction says which it takes
            column = records.individuals[name] if name in design.groups else cells
            usual = float(column.quantile(interpolation="lower")) if column.dtype.kind == "f" else column.mode()[0]
            where[str(name)] = records.label(usual) if name == "time" else usual
    return where


def _slider_times(last: float) -> list[float]:
    """About a dozen round times, evenly spaced on a log scale, that end at `last`."""
    times = np.outer(10.0 ** (np.floor(np.log10(last)) + np.arange(-2, 1)), (1, 1.5, 2, 3, 5, 7)).ravel()
    return [*(float(f"{time:.2g}") for time in times if last / 60 <= time < 0.85 * last), last]


def _title(source: str) -> str:
    path = Path(source)
    name = "" if path.suffix != ".toml" else path.parent.name if path.stem == "study" else path.stem
    return "Movement from mark–recapture data" + (f": {name}" if name.strip(".") else "")


def _prediction(fit: FitResult, draws: Drawn | None, where: Mapping[str, Any]) -> Prediction:
    return Prediction._of(fit.data, fit, fit.mesh, draws, where=where, max_draws=MAX_DRAWS)


@dataclass(eq=False)
class _Parts:
    """A method for each section. Each adds its own warnings to those of the fit."""

    fit: Fitted
    draws: Drawn | None
    release: str
    days: float
    where: dict[str, Any]
    seed: int
    warnings: list[str] = field(default_factory=list)

    def note(self, topic: str, found: Iterable[str]) -> None:
        inherited = tuple(self.fit.warnings)
        self.warnings += prefixed(topic, (text for text in found if not text.endswith(inherited)))

    def attempt(self, topic: str, part: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        log.info("Report: %s", topic.lower())
        try:
            return part() | {"failure": None}
        except InputError as error:
            self.warnings.append(Caution("failed", f"{topic} is left out: {error}"))
            return {"failure": str(error)}

    def estimates(self) -> dict[str, Any]:
        source = self.draws or self.fit
        if self.draws:
            self.note("Intervals", self.draws.warnings)
        drawn = source.estimates and fit_plots.plot_estimates(source.estimates, source.time_unit)
        return {
            "rows": source.estimates,
            "derived": source.derived,
            "kind": self.draws._FILE_KIND if self.draws else "wald",
            "draws": len(self.draws._thetas) if self.draws else 0,
            "priors": getattr(source, "priors", {}),
            "picture": drawn and picture(drawn),
            "groups": self.fit._result.design.effects and picture(plot_groups(source.estimates, source.time_unit)),
        }

    def trade_off(self) -> dict[str, Any]:
        result = self.fit._result
        pairs = fit_plots.trade_off_pairs(result)
        shown = pairs[: fit_plots.MOST_PAIRS]
        return {
            "pairs": [{"D": D.label, "k": k.label, "r": fit_plots.correlation(result, D, k)} for D, k in shown],
            "count": len(pairs),
            "picture": pairs and picture(fit_plots.plot_trade_off(result, getattr(self.draws, "_thetas", None))),
        }

    def comparison(self, wanted: bool) -> dict[str, Any]:
        own = self.fit._result
        others = [name for name, model in own.data.models.items() if model != own.model]
        fits = {own.name: own}
        if wanted and others:
            mesh = Evaluator(own.data).mesh
            entries = [Entry(name, own.data, name, mesh) for name in others]
            run = fit_entries(entries, "comparison", starts=None, seed=self.seed, options=BatchOptions(workers=1))
            found = Comparison(run, Fitted)
            fits = found._results | fits
            self.note("Model comparison", (text for text in found.warnings if text not in found._doubts))
        models, (tests, doubts) = compare.aic_table(fits), compare.ratio_tests(fits)
        self.note("Model comparison", doubts + compare.class_tests(fits, [])[1])
        return {
            "models": [row | {"rules": rules(fits[row["model"]].model)} for row in models],
            "tests": tests,
            "skipped": [] if wanted else others,
            "picture": len(models) > 2 and picture(fit_plots.plot_comparison(models)),
        }

    def goodness(self) -> dict[str, Any]:
        result = self.fit._result
        found = goodness_of_fit(Evaluator(result.data), result, SIMULATIONS, self.seed)
        sites = list(result.data.landscape.sites)
        self.note("Goodness of fit", found.warnings)
        moves = len(sites) > 1 or result.data.records.position_error is not None
        shown = [panel for panel in found.panels if moves or panel["name"] in _ONE_SITE]
        halves = ([panel for panel in shown if (panel["name"] in WIDE) == kind] for kind in (True, False))
        pictures = [half and picture(plot_goodness(half, sites, findings=found.findings)) for half in halves]
        return found.to_dict() | {"pictures": pictures}

    def occupancy(self) -> dict[str, Any]:
        prediction = _prediction(self.fit._result, self.draws, self.where)
        times = prediction.occupancy(self.days)
        course = prediction.occupancy_over_time(self.days, release=self.release)
        self.note("Occupancy", times.warnings + course.warnings)
        return {
            "rows": times.table.to_dict("records"),
            "draws": len(times._table.draws),
            "accuracy": max(times.accuracy, course.accuracy, key=lambda accuracy: accuracy["error"]),
            "pictures": [picture(times.plot()), picture(course.plot())],
        }

    def density(self) -> dict[str, Any]:
        lifetime = 1 / max(min(self.fit.values(self.where)["mu"].values()), 1e-300)
        times = _slider_times(min(self.days, float(f"{5 * lifetime:.1g}")))
        found = _prediction(self.fit._result, None, self.where).density(times, release=self.release)
        self.note("Density", found.warnings)
        return {"frames": frames(found._map), "accuracy": found.accuracy}


def write_report(
    fit: Fitted,
    out: str | os.PathLike[str],
    *,
    draws: object,
    compare: bool,
    release: object,
    days: float | None,
    where: Mapping[str, Any] | None,
    title: str | None,
    seed: int,
    overwrite: bool,
) -> dict[str, Any]:
    """See `Fit.report`."""
    result, data = fit._result, fit._result.data
    check_options(data, out, release, days, seed)
    check_output(out, "page", overwrite=overwrite)
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"`where` is {where!r:.60}. Give each covariate with its value, such as {{'sex': 'female'}}.")
    animal, work = _usual_animal(result) | dict(where or {}), page.field_work(data)
    drawn = draws_of(result, draws)
    if where or drawn:
        _prediction(result, drawn, animal)  # refuses unknown covariates
    parts = _Parts(
        fit,
        drawn,
        max(work["sites"], key=lambda site: site["marked"])["name"] if release is None else str(release),
        float(days or f"{np.ptp(data.records.searches['time']):.3g}"),
        animal,
        seed,
        fit.warnings,
    )
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        sections = {
            "estimates": parts.estimates(),
            "trade_off": parts.trade_off(),
            "comparison": parts.attempt("Model comparison", lambda: parts.comparison(compare)),
            "goodness": parts.attempt("Goodness of fit", parts.goodness),
            "occupancy": parts.attempt("Occupancy", parts.occupancy),
            "density": parts.attempt("The density map", parts.density),
        }
    summary = {"out": str(out), "model": fit.name, "p_value": sections["goodness"].get("p_value")}
    found = list(dict.fromkeys(parts.warnings))
    summary |= {"warnings": found, "warning_kinds": [kind_of(warning) for warning in found]}
    summary |= {"notes": list(data.notes), "time_unit": fit.time_unit}
    contents = {
        "title": title or _title(data.source),
        "fit": result,
        "rules": fit.model,
        "work": work,
        "map": picture(plot_overview(data)),
        "time": data.records.unit,
        **{name: getattr(parts, name) for name in ("release", "days", "where", "seed")},
    }
    text = page.render(summary | sections | contents)
    with atomic(out) as temporary:
        temporary.write_bytes(text.encode("utf-8", "replace"))
    return summary
