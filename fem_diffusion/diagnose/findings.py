"""Each fault in words: what departs and which way, and what to try next."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from itertools import count
from typing import Any

import numpy as np

from fem_diffusion.diagnose.faults import Test
from fem_diffusion.diagnose.panels import COMPASS, HISTORIES, PERSISTENCE, RETURNS, compass_point
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import MAX_CLASSES, Model, StudyData
from fem_diffusion.study.formula import parse
from fem_diffusion.study.timeline import Timeline
from fem_diffusion.text import figure

FAULTS = {
    "classes": "stayers and movers",
    "home_range": "home ranges",
    "direction": "a direction",
    "marking": "a loss after marking",
    "site": "a site",
    "day": "a day",
}
"""Every kind of finding, with its name in a sentence. Scripts test for the kinds, so none may be renamed."""
_MOST_LEVELS = 30
"""Sites or days that may each be given a coefficient. More would be slow to fit, and few would be determined."""

Cells = list[dict[str, Any]]
Changes = dict[str, Any]


def _with_term(rule: object, term: str) -> str:
    """A formula with one more term. A fixed value becomes free."""
    if not isinstance(rule, str) or rule.replace(" ", "") == "~1":
        return f"~ {term}"
    return rule if term in [part.strip() for part in rule.lstrip(" ~").split("+")] else f"{rule} + {term}"


def _by_class(rule: str) -> str:
    """A formula whose every term also differs by class."""
    terms = parse(rule, "k").terms
    if any(CLASS in term for term in terms):
        return rule
    names = ([name if name.isidentifier() else f"`{name}`" for name in (*term, CLASS)] for term in terms if term)
    return " + ".join([rule, *map(":".join, names)])


def _counts(cells: Cells, labels: Iterable[str]) -> tuple[int, float]:
    wanted = set(labels)
    chosen = [cell for cell in cells if cell["label"] in wanted]
    return sum(cell["observed"] for cell in chosen), sum(cell["expected"] for cell in chosen)


def _fact(what: str, cells: Cells, labels: Iterable[str], sign: int) -> list[str]:
    """A count in words, if it departs from the expected one in the direction of `sign`."""
    observed, expected = _counts(cells, labels)
    if sign * (observed - expected) < 0.5:
        return []
    return [f"{observed:,} {what} ({figure(expected, 2) if expected < 10 else f'{expected:,.0f}'} expected)"]


def _sentence(claim: str, facts: list[str]) -> str:
    return f"{claim}: {'; '.join(facts)}." if facts else f"{claim}."


class Findings:
    """Puts faults into words, for a study whose `panels` are counted. `differing` is what classes seem to differ in."""

    def __init__(
        self, data: StudyData, timeline: Timeline, model: tuple[str, Model], panels: Mapping[str, Cells], differing: str
    ) -> None:
        self._data = data
        self._timeline = timeline
        (self._name, self._model) = model
        self._panels = panels
        self._differing = differing

    def __call__(self, kind: str, test: Test) -> dict[str, Any]:
        """`kind, panel, p_value, where, text, advice`, and the `model` and `lines` to try, or None."""
        found = getattr(self, f"_{kind}")(test)
        changes = found.pop("changes", None)
        name, lines = self._lines(kind, changes) if changes else (None, None)
        return {"kind": kind, "p_value": float(test.p[0]), "where": {}, **found, "model": name, "lines": lines}

    def _lines(self, kind: str, changes: Changes) -> tuple[str | None, str | None]:
        own = asdict(self._model)
        usual = asdict(Model())
        if own | changes == own:
            return None, None
        stem = f"{self._name}_{'drift' if kind == 'direction' else kind}"
        name = next(name for i in count(1) if (name := stem + f"_{i}" * (i > 1)) not in self._data.models)
        keys = [
            toml.comment(f"Copy the line `correlation` from the model {self._name}, to keep it.")
            if key == "correlation"
            else toml.line(key, rule)
            for key, rule in (own | changes).items()
            if rule != usual[key]
        ]
        return name, "\n".join([f"[models.{toml.key(name)}]", *keys])

    def _more_classes(self) -> int:
        return min((self._model.classes or 1) + 1, MAX_CLASSES)

    def _classes(self, test: Test) -> dict[str, Any]:
        distance = self._panels["distance"]
        persistence = self._panels["persistence"]
        stays = distance[0]["label"]
        far = distance[-1]["label"]
        near = "in the same site" if stays == "same site" else f"within {stays[2:]}"
        facts = _fact(f"recaptures {near}", distance, [stays], 1)
        facts += _fact(f"moves of over {far[2:]}", distance, [far], 1) if far.startswith(">") else []
        repeats = _fact("stays after a stay", persistence, PERSISTENCE[:1], 1)
        repeats += _fact("moves after a move", persistence, PERSISTENCE[3:], 1)
        model = self._model
        if self._differing == "k" and isinstance(model.k, str):
            changes: Changes = {"k": _by_class(model.k)}
        else:
            changes = {"D": _with_term(model.D, "class")}
        return {
            "panel": "distance" if facts or not repeats else "persistence",
            "text": _sentence("The animals differ, with too many stayers and far movers", facts + repeats),
            "advice": "If a covariate such as sex, size or species could tell them apart, try that first. Otherwise "
            "fit unseen classes. Until then, the model understates the longest moves.",
            "changes": changes | {"classes": self._more_classes()},
        }

    def _home_range(self, test: Test) -> dict[str, Any]:
        returns = self._panels["return"]
        spread = self._panels["spread"]
        facts = _fact("moves back to it", returns, RETURNS[:1], 1) + _fact("moves nearer", returns, RETURNS[1:2], 1)
        facts += _fact("moves no nearer", returns, RETURNS[2:], -1)
        late = _fact("long, late moves", spread, [cell["label"] for cell in spread[-1:]], -1)
        claim = "Animals keep near their first site and return to it, as they would within a home range"
        return {
            "panel": "return" if facts else "spread",
            "text": _sentence(claim, facts + late),
            "advice": "Diffusion has no home to return to, so no formula mends this, and D and all that is predicted "
            "from it mean little beyond the study's own intervals. Spatial capture-recapture is the tool: the R "
            "package secr, or openCR if animals die or arrive during the study.",
        }

    def _direction(self, test: Test) -> dict[str, Any]:
        point = int(compass_point(test.deviates))
        cells = self._panels["direction"]
        model = self._model
        ahead, behind = ([COMPASS[(point + turn + side) % 8] for side in (-1, 0, 1)] for turn in (0, 4))
        facts = _fact("moves that way", cells, ahead, 1) + _fact("the opposite way", cells, behind, -1)
        drifts = all(isinstance(rule, str) for rule in (model.drift_x, model.drift_y))
        term = "habitat" if drifts else "1"
        changes = {
            name: rule if isinstance(rule, str) and not drifts else _with_term(rule, term)
            for name, rule in (("drift_x", model.drift_x), ("drift_y", model.drift_y))
        }
        return {
            "panel": "direction",
            "where": {"direction": COMPASS[point]},
            "text": _sentence(f"Animals tend to move {COMPASS[point]}", facts),
            "advice": "Wind, a current or a slope would do this. Fit a drift, by the day's wind if that was recorded. "
            "A habitat or a barrier that the map lacks can look the same.",
            "changes": changes if not drifts or len(self._data.landscape.habitats) > 1 else None,
        }

    def _marking(self, test: Test) -> dict[str, Any]:
        history = self._panels["history"]
        facts = _fact("recaptures of animals just marked", history, HISTORIES[:2], -1)
        facts += _fact("of animals seen before", history, HISTORIES[2:], 1)
        return {
            "panel": "history",
            "text": _sentence("Too many animals are lost just after marking", facts),
            "advice": "They may die of handling, shed the mark, flee, be passing through, or be harder to catch than "
            "the rest. The records cannot tell which, and mu is too high for the others. An unseen class with its own "
            "mu takes them up: report the long-lived class's mu, and expect the other's to have no upper limit. Or "
            "leave out each animal's first capture, and fit the rest.",
            "changes": {"classes": self._more_classes(), "mu": _with_term(self._model.mu, "class")},
        }

    def _catching(self, term: str, levels: int) -> Changes | None:
        """A term in the formulas of the study's ways of catching."""
        used = {"p": len(self._timeline.searches), "rate": len(self._timeline.openings)}
        changes = {name: _with_term(getattr(self._model, name), term) for name in used if used[name]}
        return changes if levels <= _MOST_LEVELS else None

    def _worst(self, panel: str, test: Test, where: str) -> tuple[str, str]:
        """The label of the cell that departs most, and that in words."""
        index = int(np.abs(test.deviates).argmax())
        cells = self._panels[panel]
        sign = int(np.sign(test.deviates[index]))
        label = cells[index]["label"]
        claim = f"Too {'many' if sign > 0 else 'few'} marked animals are caught {where} {label}"
        return label, _sentence(claim, _fact("recaptures", cells, [label], sign))

    def _site(self, test: Test) -> dict[str, Any]:
        label, text = self._worst("site", test, "in the site")
        return {
            "panel": "site",
            "where": {"site": label},
            "text": text,
            "advice": "Check its effort, its outline and its habitat. If those are right, let capture differ by site, "
            "or by a column of the sites' table that sets this one apart.",
            "changes": self._catching("site", len(np.unique(self._timeline.occasions[1]))),
        }

    def _day(self, test: Test) -> dict[str, Any]:
        label, text = self._worst("day", test, "on" if self._data.records.origin else "at the time")
        return {
            "panel": "day",
            "where": {"time": label},
            "text": text,
            "advice": "Check that day's effort and weather. Give the weather in data.activity, or let capture differ "
            "by day.",
            "changes": self._catching("factor(time)", int(np.ptp(self._timeline.instants)) + 1),
        }
