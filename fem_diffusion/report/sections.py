"""Gathering what the report shows. If a part cannot be computed, a warning gives the reason, and the rest go on."""

import logging
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_diffusion.abundance.counting import refusal
from fem_diffusion.abundance.result import Abundance
from fem_diffusion.batch import whole
from fem_diffusion.diagnose.check import goodness_of_fit
from fem_diffusion.diagnose.fit_check import SIMULATIONS
from fem_diffusion.errors import Caution, InputError, ResultWarning, kind_of, prefixed, suggest
from fem_diffusion.files import atomic, check_writable
from fem_diffusion.inference import compare
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.results import effect_sentences, quantities
from fem_diffusion.inference.results.effects import Effects
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.inference.results.influence import robust_estimates
from fem_diffusion.inference.results.intervals import Drawn, Posterior
from fem_diffusion.outputs import check_output
from fem_diffusion.predict.season import period
from fem_diffusion.predict.setting import horizon
from fem_diffusion.progress import stage
from fem_diffusion.report import fit_plots, page
from fem_diffusion.report.assessment_plots import WIDE, plot_goodness
from fem_diffusion.report.field_work import field_work
from fem_diffusion.report.group_plots import plot_groups
from fem_diffusion.report.other_models import fit_other_models
from fem_diffusion.report.pictures import picture
from fem_diffusion.report.predictions import Predictions
from fem_diffusion.report.provenance import provenance
from fem_diffusion.report.sentences import sentences
from fem_diffusion.report.study_map import plot_records
from fem_diffusion.results.packing import rules
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.dimensions import dimensions
from fem_diffusion.study.parts import single

log = logging.getLogger(__name__)

_REJECTS = 0.05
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


def _closed(data: StudyData) -> bool:
    """Whether one site is the whole map, so that an animal has nowhere to go."""
    sites = data.landscape.sites
    habitats = data.landscape.habitats
    area, whole_area = (sum(shape.area for shape in part.values()) for part in (sites, habitats))
    return len(sites) == 1 and area > 0.999 * whole_area and data.records.position_error is None


def _title(source: str) -> str:
    path = Path(source)
    name = "" if path.suffix != ".toml" else path.parent.name if path.stem == "study" else path.stem
    return "Movement from mark–recapture data" + (f": {name}" if name.strip(".") else "")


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
    seed: int
    warnings: list[str] = field(default_factory=list)

    def attempt(self, topic: str, part: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The part with its `warnings`, or only that it `failed`. `self.warnings` gathers those, and the reasons."""
        try:
            with stage(f"Report: {topic.lower()}"):
                found = part()
        except Exception as error:  # whatever stops one part, the others are still worth having
            log.debug("%s failed", topic, exc_info=True)
            reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            self.warnings.append(Caution("failed", f"{topic} is left out: {reason}"))
            return {"failed": True, "warnings": []}
        own = found.get("warnings", [])
        if topic != _COMPARISON:  # another model may have the very words of this one's warning
            own = [text for text in own if not text.endswith(tuple(self.fit.warnings))]
        self.warnings += prefixed(topic, own)
        return found | {"failed": False, "warnings": list(dict.fromkeys(own))}

    def estimates(self) -> dict[str, Any]:
        source = self.draws or self.fit
        result = self.fit._result
        of_groups = {(one.parameter, *one.where.items()) for one in quantities.of_groups(result.design)}
        rows: list[dict[str, Any]] = []
        groups: list[dict[str, Any]] = []
        for row in source.estimates:
            (groups if (row["parameter"], *row["where"].items()) in of_groups else rows).append(row)
        derived = [row for row in source.derived if row["parameter"] == "lifetime" or not _closed(result.data)]
        effects = self.effects
        design = result.design
        # k is a ratio already, so its levels stand with the estimates, and not among the effects.
        k_by_level = "k" in design.formulas and set(design.formula_columns("k")) <= design.linear["k"].factors
        ratios = [row for row in effects.ratios if not (k_by_level and row["parameter"] == "k" and not row["where"])]
        mixing = [row for row in rows if row["parameter"] in ("share", "signal") or row["parameter"].startswith("sd(")]
        headline = [row for row in effects.usual if row["parameter"] != "share"] + derived + mixing
        headline += [row for row in rows if row["parameter"] == "k" and k_by_level]
        reference = result.data.landscape.reference
        return {
            "rows": rows,
            "groups": groups,
            "derived": derived,
            "sentences": sentences(headline, source.time_unit, reference, in_stream=dimensions(result.data) == 1),
            "effects": effect_sentences.sentences(ratios, source.time_unit),
            "kind": self.draws._FILE_KIND if self.draws else "wald",
            "draws": len(self.draws._thetas) if self.draws else 0,
            "priors": source.priors if isinstance(source, Posterior) else {},
        }

    @cached_property
    def effects(self) -> Effects:
        drawn = self.draws
        return Effects(self.fit._result, drawn._row, drawn._FILE_KIND) if drawn else Effects(self.fit._result)

    @property
    def has_effects(self) -> bool:
        """Whether the model has any effect that the table of estimates does not show as well."""
        effects = self.effects
        covariates = any(row["parameter"] != "k" or not row["has_levels"] for row in effects.ratios)
        return covariates or bool(effects.sites or effects.days or self.fit._result.design.animal_effects)

    def effect_tables(self) -> dict[str, Any]:
        effects = self.effects
        drawable = effects.estimates or effects.curves or effects.days or effects.individuals
        return {
            "coefficients": effects.coefficients,
            "sites": effects.sites,
            "picture": drawable and picture(effects.plot()),
            "map": effects.sites and picture(effects.plot(sites=True)),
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
            "picture": pairs and picture(fit_plots.plot_trade_off(result, self.draws._thetas if self.draws else None)),
        }

    def comparison(self, wanted: bool) -> dict[str, Any]:
        own = self.fit._result
        others = [name for name, model in own.data.models.items() if model != own.model]
        fits, found, too_slow = fit_other_models(own, others, self.seed) if wanted and others else ({}, [], [])
        fits = fits | {own.name: own}
        models = compare.aic_table(fits)
        tests, cautions = compare.ratio_tests(fits)
        return {
            "models": [
                row | {"rules": _used_rules(fits[row["model"]]), "has_warnings": bool(fits[row["model"]].warnings)}
                for row in models
            ],
            "tests": tests,
            "skipped": [] if wanted else others,
            "too_slow": too_slow,
            "warnings": found + cautions + compare.class_tests(fits, [])[1],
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

    def robust(self) -> dict[str, Any]:
        return {"rows": robust_estimates(self.fit._result)}

    def abundance(self) -> dict[str, Any]:
        found = Abundance._of(self.fit._result, self.draws, self.seed)
        return found.to_dict() | {"picture": picture(found.plot()), "warnings": found.warnings}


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
    work = field_work(data)
    busiest = max(work["sites"], key=lambda site: site["marked"])["name"]
    days = float(days or f"{np.ptp(period(data.records)) or 1:.3g}")

    @cache
    def predictions() -> Predictions:
        return Predictions(result, drawn, where, busiest if release is None else str(release), days)

    def predicted(part: Callable[[Predictions], dict[str, Any]]) -> Callable[[], dict[str, Any]]:
        return lambda: part(predictions()) | predictions().subject | {"release": predictions().release}

    if where is not None:
        predictions()  # refuses unknown covariates before any work
    parts = _Parts(fit, drawn, seed, fit.warnings)
    closed = _closed(data)
    # A part's share of a joint fit cannot be ranked against models fitted to that part alone.
    has_others = not result.part and bool(set(data.models) - {result.name})
    holds_for_life = "mu" not in result.design.formulas or quantities.holds_for_life(result.design, "mu")
    wanted = {
        "maps": ("The map", parts.maps, not closed),
        "plots": ("Estimates", parts.estimate_plots, True),
        "effects": ("Effects", parts.effect_tables, parts.has_effects),
        "trade_off": ("The trade-off", parts.trade_off, bool(fit_plots.trade_off_pairs(result))),
        "goodness": ("Goodness of fit", parts.goodness, True),
        "comparison": (_COMPARISON, lambda: parts.comparison(compare), has_others),
        "abundance": ("Abundance", parts.abundance, not refusal(result)),
        "lifetime": ("The lifetime", predicted(Predictions.lifetime), not holds_for_life),
        "occupancy": ("Occupancy", predicted(Predictions.occupancy), not closed),
        "density": ("The density map", predicted(Predictions.density), not closed),
    }
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        sections: dict[str, Any] = {"estimates": parts.estimates()}
        sections |= {
            name: parts.attempt(topic, part) if shown else None for name, (topic, part, shown) in wanted.items()
        }
        rejected = sections["goodness"].get("p_value", 1.0) <= _REJECTS and result.part is None
        sections["robust"] = parts.attempt("Robust limits", parts.robust) if rejected and fit.estimates else None
    summary = {"out": str(out), "model": fit.name, "p_value": sections["goodness"].get("p_value")}
    found = list(dict.fromkeys(parts.warnings))
    summary |= {"warnings": found, "warning_kinds": [kind_of(warning) for warning in found]}
    summary |= {"notes": fit.notes, "time_unit": fit.time_unit}
    contents = {
        "title": title or _title(data.source),
        "fit": result,
        "rules": _used_rules(result),
        "work": work,
        "time": data.records.unit,
        "rejects": _REJECTS,
        "days": days,
        "seed": seed,
        "fit_warnings": fit.warnings,
        "records": provenance(fit.notes),
        "in_stream": dimensions(data) == 1,
    }
    text = page.render(summary | sections | contents)
    with atomic(out) as temporary:
        temporary.write_bytes(text.encode("utf-8", "replace"))
    return summary
