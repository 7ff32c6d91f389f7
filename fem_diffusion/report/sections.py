"""Gathering what the report shows. A part that cannot be computed gives its reason, and the rest go on."""

import logging
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_diffusion.abundance.result import Abundance
from fem_diffusion.batch import whole
from fem_diffusion.diagnose.check import goodness_of_fit
from fem_diffusion.diagnose.fit_check import SIMULATIONS
from fem_diffusion.errors import Caution, InputError, ResultWarning, kind_of, prefixed, suggest
from fem_diffusion.files import atomic, check_writable
from fem_diffusion.inference import compare
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.inference.results.intervals import Drawn
from fem_diffusion.outputs import check_output
from fem_diffusion.predict.cohort import MOVEMENT
from fem_diffusion.predict.prediction import Prediction
from fem_diffusion.predict.setting import Request, horizon
from fem_diffusion.progress import stage
from fem_diffusion.report import fit_plots, page
from fem_diffusion.report.assessment_plots import WIDE, plot_goodness
from fem_diffusion.report.field_work import by_site, field_work, period
from fem_diffusion.report.group_plots import plot_groups
from fem_diffusion.report.other_models import fit_rivals
from fem_diffusion.report.pictures import frames, picture
from fem_diffusion.report.sentences import sentences
from fem_diffusion.report.study_map import plot_records
from fem_diffusion.results.packing import rules
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.parts import single

log = logging.getLogger(__name__)

MAX_DRAWS = 200
MOST_RELEASES = 16
"""The sites whose occupancy is shown. Each needs a fine mesh round it, and `predict` gives them all."""
_PICTURE_TOLERANCE = {"occupancy": 0.4, "density": 1.0}
"""As `mesh.tolerance`: errors of 2% in numbers shown to two digits, and of 5% in colours that span five decades."""
_COMPARISON = "Model comparison"
_ONE_SITE = ("day", "interval", "history")
"""The panels of goodness of fit that say anything when no move is possible."""


def check_options(data: StudyData, out: str | os.PathLike[str], release: object, days: object, seed: object) -> None:
    """Refuse what can be refused before any fitting."""
    single(data, "the report")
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
    design = result.design
    records = result.data.records
    where = dict[str, Any]()
    for parameter in MOVEMENT:
        for name, cells in design.predictors[parameter].cells.items():
            if name in design.landscape.classes:
                continue
            if name == CLASS and design.classes > 1:
                where[CLASS] = str(design.by_class(np.exp(design.log_shares(result.theta))).sum(axis=1).argmax() + 1)
                continue
            if name not in design.formula_columns(parameter):
                continue  # a grouping, for which the prediction takes a typical group
            column = records.individuals[name] if name in design.groups else cells
            usual = float(column.quantile(interpolation="lower")) if column.dtype.kind == "f" else column.mode()[0]
            where[str(name)] = records.label(usual) if name == "time" else usual
    return where


def _closed(data: StudyData) -> bool:
    """Whether one site is the whole map, so that an animal has nowhere to go."""
    sites = data.landscape.sites
    habitats = data.landscape.habitats
    area, whole_area = (sum(shape.area for shape in part.values()) for part in (sites, habitats))
    return len(sites) == 1 and area > 0.999 * whole_area and data.records.position_error is None


def _slider_times(last: float) -> list[float]:
    """About six round times, evenly spaced on a log scale, that end at `last`."""
    times = np.outer(10.0 ** (np.floor(np.log10(last)) + np.arange(-2, 1)), (1, 2, 5)).ravel()
    return [*(float(f"{time:.2g}") for time in times if last / 50 <= time < 0.75 * last), last]


def _title(source: str) -> str:
    path = Path(source)
    name = "" if path.suffix != ".toml" else path.parent.name if path.stem == "study" else path.stem
    return "Movement from mark–recapture data" + (f": {name}" if name.strip(".") else "")


def _prediction(fit: FitResult, draws: Drawn | None, where: Mapping[str, Any], purpose: str) -> Prediction:
    """One that is as accurate as the page can show."""
    setting = Prediction._of(fit.data, fit, fit.mesh, Request(where=where, drawn=draws, max_draws=MAX_DRAWS))._setting
    numerics = replace(fit.data.numerics, tolerance=max(fit.data.numerics.tolerance, _PICTURE_TOLERANCE[purpose]))
    return Prediction._at(replace(setting, data=replace(setting.data, numerics=numerics)), 1.0)


def _used_rules(result: FitResult) -> dict[str, Any]:
    """The model's rules for the ways of catching that the study has."""
    timeline = result.design.timeline
    found = rules(result.model)
    found["rate"] = result.model.rate
    unused = {"p": timeline.searches.empty, "rate": timeline.openings.empty}
    return {name: rule for name, rule in found.items() if not unused.get(name)}


@dataclass(eq=False)
class _Parts:
    """A method for each section. Each gives what its section shows, with any `warnings` that belong there."""

    fit: Fitted
    draws: Drawn | None
    release: str
    days: float
    where: dict[str, Any]
    seed: int
    warnings: list[str] = field(default_factory=list)

    def attempt(self, topic: str, part: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The part with its `warnings`, or its `failure`. `self.warnings` gathers those of all parts."""
        try:
            with stage(f"Report: {topic.lower()}"):
                found = part()
        except Exception as error:  # whatever stops one part, the others are still worth having
            log.debug("%s failed", topic, exc_info=True)
            reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            self.warnings.append(Caution("failed", f"{topic} is left out: {reason}"))
            return {"failure": reason, "warnings": []}
        own = found.get("warnings", [])
        if topic != _COMPARISON:  # another model may have the very words of this one's warning
            own = [text for text in own if not text.endswith(tuple(self.fit.warnings))]
        self.warnings += prefixed(topic, own)
        return found | {"failure": None, "warnings": list(dict.fromkeys(own))}

    def estimates(self) -> dict[str, Any]:
        source = self.draws or self.fit
        result = self.fit._result
        of_groups = {(one.parameter, *one.where.items()) for one in quantities.of_groups(result.design)}
        rows: list[dict[str, Any]] = []
        groups: list[dict[str, Any]] = []
        for row in source.estimates:
            (groups if (row["parameter"], *row["where"].items()) in of_groups else rows).append(row)
        derived = [row for row in source.derived if row["parameter"] == "lifetime" or not _closed(result.data)]
        return {
            "rows": rows,
            "groups": groups,
            "derived": derived,
            "sentences": sentences(rows + derived, source.time_unit, result.data.landscape.reference),
            "kind": self.draws._FILE_KIND if self.draws else "wald",
            "draws": len(self.draws._thetas) if self.draws else 0,
            "priors": getattr(source, "priors", {}),
        }

    def estimate_plots(self) -> dict[str, Any]:
        source = self.draws or self.fit
        rows = source.estimates
        unit = source.time_unit
        known = any(row["estimate"] is not None for row in rows)
        return {
            "picture": known and picture(fit_plots.plot_estimates(rows, unit)),
            "groups": self.fit.groups and picture(plot_groups(rows, unit)),
            "warnings": self.draws.warnings if self.draws else [],
        }

    def maps(self) -> dict[str, Any]:
        maps, circles = plot_records(self.fit._result.data)
        return {"pictures": [picture(drawn) for drawn in maps], "circles": circles}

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
        fits, found, too_slow = fit_rivals(own, others, self.seed) if wanted and others else ({}, [], [])
        fits = fits | {own.name: own}
        models = compare.aic_table(fits)
        (tests, doubts) = compare.ratio_tests(fits)
        return {
            "models": [
                row | {"rules": _used_rules(fits[row["model"]]), "doubted": bool(fits[row["model"]].warnings)}
                for row in models
            ],
            "tests": tests,
            "skipped": [] if wanted else others,
            "too_slow": too_slow,
            "warnings": found + doubts + compare.class_tests(fits, [])[1],
        }

    def goodness(self) -> dict[str, Any]:
        result = self.fit._result
        found = goodness_of_fit(Evaluator(result.data), result, SIMULATIONS, self.seed)
        sites = list(result.data.landscape.sites)
        moves = len(sites) > 1 or result.data.records.position_error is not None
        if result.data.records.unit != "day":
            found.panels = [panel | {"title": panel["title"].replace(" day", " time")} for panel in found.panels]
        shown = [panel for panel in found.panels if moves or panel["name"] in _ONE_SITE]
        halves = ([panel for panel in shown if (panel["name"] in WIDE) == kind] for kind in (True, False))
        pictures = [half and picture(plot_goodness(half, sites, findings=found.findings)) for half in halves]
        return found.to_dict() | {"pictures": pictures, "warnings": found.warnings}

    def abundance(self) -> dict[str, Any]:
        found = Abundance._of(self.fit._result, self.draws, self.seed)
        return found.to_dict() | {"picture": picture(found.plot()), "warnings": found.warnings}

    def occupancy(self) -> dict[str, Any]:
        prediction = _prediction(self.fit._result, self.draws, self.where, "occupancy")
        marked = by_site(self.fit._result.data)["marked"]
        chosen = {*marked.nlargest(MOST_RELEASES).index, self.release}
        times = prediction.occupancy(self.days, release=[name for name in marked.index if name in chosen])
        course = prediction.occupancy_over_time(self.days, release=self.release)
        return {
            "rows": times.table.to_dict("records"),
            "draws": len(times._table.draws),
            "accuracy": max(times.accuracy, course.accuracy, key=lambda accuracy: accuracy["error"]),
            "pictures": [picture(times.plot()), picture(course.plot())],
            "warnings": times.warnings + course.warnings,
        }

    def density(self) -> dict[str, Any]:
        prediction = _prediction(self.fit._result, None, self.where, "density")
        lifetime = 1 / max(prediction._setting.values.mu.min(), 1e-300)
        times = _slider_times(min(self.days, float(f"{5 * lifetime:.1g}")))
        found = prediction.density(times, release=self.release)
        return {"frames": frames(found._map), "accuracy": found.accuracy, "warnings": found.warnings}


def write_report(
    fit: Fitted,
    out: str | os.PathLike[str],
    *,
    drawn: Drawn | None,
    compare: bool,
    release: object,
    days: float | None,
    where: Mapping[str, Any] | None,
    title: str | None,
    seed: int,
    overwrite: bool,
) -> dict[str, Any]:
    """See `Fit.report`."""
    result = fit._result
    data = fit._result.data
    check_options(data, out, release, days, seed)
    check_output(out, "page", overwrite=overwrite)
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"`where` is {where!r:.60}. Give each covariate with its value, such as {{'sex': 'female'}}.")
    animal = _usual_animal(result) | dict(where or {})
    work = field_work(data)
    if where or drawn:
        _prediction(result, drawn, animal, "occupancy")  # refuses unknown covariates
    parts = _Parts(
        fit,
        drawn,
        max(work["sites"], key=lambda site: site["marked"])["name"] if release is None else str(release),
        float(days or f"{np.ptp(period(data)) or 1:.3g}"),
        animal,
        seed,
        fit.warnings,
    )
    closed = _closed(data)
    # A part's share of a joint fit cannot be ranked against models fitted to that part alone.
    has_rivals = not result.part and bool(set(data.models) - {result.name})
    wanted = {
        "maps": ("The map", parts.maps, not closed),
        "plots": ("Estimates", parts.estimate_plots, True),
        "trade_off": ("The trade-off", parts.trade_off, bool(fit_plots.trade_off_pairs(result))),
        "goodness": ("Goodness of fit", parts.goodness, True),
        "comparison": (_COMPARISON, lambda: parts.comparison(compare), has_rivals),
        "abundance": ("Abundance", parts.abundance, not data.records.batches or len(data.records.encounters)),
        "occupancy": ("Occupancy", parts.occupancy, not closed),
        "density": ("The density map", parts.density, not closed),
    }
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        sections: dict[str, Any] = {"estimates": parts.estimates()}
        sections |= {
            name: parts.attempt(topic, part) if shown else None for name, (topic, part, shown) in wanted.items()
        }
    summary = {"out": str(out), "model": fit.name, "p_value": sections["goodness"].get("p_value")}
    found = list(dict.fromkeys(parts.warnings))
    summary |= {"warnings": found, "warning_kinds": [kind_of(warning) for warning in found]}
    summary |= {"notes": list(data.notes), "time_unit": fit.time_unit}
    contents = {
        "title": title or _title(data.source),
        "fit": result,
        "rules": _used_rules(result),
        "work": work,
        "time": data.records.unit,
        **{name: getattr(parts, name) for name in ("release", "days", "where", "seed")},
    }
    text = page.render(summary | sections | contents)
    with atomic(out) as temporary:
        temporary.write_bytes(text.encode("utf-8", "replace"))
    return summary
