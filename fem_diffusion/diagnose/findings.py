"""Each fault in words: what departs and which way, which estimates that threatens, and what to try next."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_diffusion.diagnose.faults import Test
from fem_diffusion.diagnose.panels import COMPASS, HISTORIES, PERSISTENCE, RETURNS, Counts, compass_point
from fem_diffusion.diagnose.terms import Terms
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.text import figure

MOVEMENT = "movement"
SITES_AND_DAYS = "sites and days"


@dataclass(frozen=True)
class Fault:
    name: str
    """In a sentence."""
    concerns: str
    threatens: tuple[str, ...]
    """The estimates that it biases."""
    remedies: dict[str, str] = field(default_factory=dict)
    """The terms that may mend it, the likeliest first, each with its advice."""
    caveat: str = ""
    """Advice that holds whatever the model."""


FAULTS = {
    "patch": Fault("patches that the map lacks", MOVEMENT, ("D", "mu", "k", "p")),
    "classes": Fault(
        "stayers and movers",
        MOVEMENT,
        ("D", "k", "predicted distances"),
        {"individual": "Give each animal its own D.", "classes": "Fit unseen classes that differ in D."},
        "If a covariate such as sex, size or species could tell the animals apart, try it.",
    ),
    "home_range": Fault(
        "home ranges",
        MOVEMENT,
        ("D", "mu", "predicted distances"),
        {"homing": "Fit return flights to the place of first capture."},
        "A first capture is only a stand-in for a home. For density from home ranges, use spatial capture-recapture, "
        "as in the R package secr.",
    ),
    "direction": Fault(
        "a direction",
        MOVEMENT,
        ("D", "predicted destinations"),
        {"drift": "Fit a drift."},
        "Wind, a current or a slope would do this, and so would a habitat or a barrier that the map lacks.",
    ),
    "marking": Fault(
        "a loss after marking",
        MOVEMENT,
        ("mu", "p", "abundance"),
        {"classes_mu": "An unseen class with its own mu takes them up: report only the long-lived class's mu."},
        "They may die of handling, shed the mark, flee, be passing through, or be harder to catch than the rest. The "
        "records cannot tell which. Leaving out each animal's first capture avoids all but the last.",
    ),
    "site": Fault(
        "a site",
        SITES_AND_DAYS,
        ("p", "k", "mu", "predictions for single sites"),
        {"site_p": "Let capture differ by site.", "site_k": "Let sites differ in how well they hold animals."},
        "Check the effort, outline and habitat of each site that departs.",
    ),
    "day": Fault(
        "a day",
        SITES_AND_DAYS,
        ("p", "abundance by day"),
        {"day_p": "Let capture differ by day."},
        "Check the effort and weather of each day that departs. The weather can go in data.activity.",
    ),
}
"""Every kind of finding. Scripts test for the kinds, so none may be renamed."""

_TAIL = 0.025
"""A count departs if it is beyond all but this share of the simulated ones: the limit of a 95% envelope."""


def in_words(names: Iterable[str]) -> str:
    """As in "D, k and mu"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _fact(what: str, counts: Counts, labels: Iterable[str], sign: int) -> list[str]:
    """The count in some cells in words, if it lies beyond its envelope in the direction of `sign`."""
    chosen = np.isin(counts.labels, list(labels))
    totals = counts.by_data_set[:, chosen].sum(axis=1)
    if np.mean(sign * totals >= sign * totals[0]) > _TAIL:
        return []
    expected = counts.expected[chosen].sum()
    return [f"{totals[0]:,.0f} {what} ({figure(expected, 2) if expected < 10 else f'{expected:,.0f}'} expected)"]


def _sentence(claim: str, facts: list[str]) -> str:
    return f"{claim}: {'; '.join(facts)}." if facts else f"{claim}, though no single count stands out."


class Findings:
    """Puts faults into words, for a study whose `panels` are counted, and the model that was checked."""

    def __init__(self, data: StudyData, name: str, model: Model, panels: Mapping[str, Counts]) -> None:
        self._data = data
        self._terms = Terms(data, name, model)
        self._panels = panels

    def of_fault(self, kind: str, test: Test) -> dict[str, Any]:
        """See `GoodnessOfFit.findings`."""
        describe = {
            "classes": self._classes,
            "home_range": self._home_range,
            "direction": self._direction,
            "marking": self._marking,
            "site": self._site,
            "day": self._day,
        }[kind]
        return self._finding(kind, float(test.p[0]), describe(test))

    def of_missing_patch(self, warning: str, p_value: float) -> dict[str, Any]:
        """The mend is in the map, so there is no model to try."""
        text = "The map may lack the sites as a `patch`: p is 1, mu is 0, and no edge bounds the sites."
        return self._finding("patch", p_value, {"panel": "distance", "text": text}) | {"advice": str(warning)}

    def _finding(self, kind: str, p_value: float, description: dict[str, Any]) -> dict[str, Any]:
        fault = FAULTS[kind]
        candidate = next(filter(None, map(self._terms.candidate, fault.remedies)), None)
        threatens = [self._as_in_study(name) for name in fault.threatens]
        advice = [
            f"This threatens {in_words(threatens)}.",
            fault.caveat,
            fault.remedies[candidate.term] if candidate else "No further term for it suits this model and design.",
        ]
        return {
            "kind": kind,
            "concerns": fault.concerns,
            "p_value": p_value,
            "where": {},
            **description,
            "threatens": threatens,
            "advice": " ".join(advice),
            "term": candidate and candidate.term,
            "model": candidate and candidate.name,
            "lines": candidate and candidate.lines,
        }

    def _as_in_study(self, estimate: str) -> str:
        records = self._data.records
        only_traps = len(records.traps) and not (records.searches["effort"] > 0).any()
        return "rate" if estimate == "p" and only_traps else estimate

    def _classes(self, test: Test) -> dict[str, Any]:
        distance = self._panels["distance"]
        persistence = self._panels["persistence"]
        stays = distance.labels[0]
        far = distance.labels[-1]
        near = "in the same site" if stays == "same site" else f"within {stays[2:]}"
        facts = _fact(f"recaptures {near}", distance, [stays], 1)
        if far.startswith(">"):
            facts += _fact(f"moves of over {far[2:]}", distance, [far], 1)
        repeats = _fact("stays after a stay", persistence, PERSISTENCE[:1], 1)
        repeats += _fact("moves after a move", persistence, PERSISTENCE[3:], 1)
        return {
            "panel": "distance" if facts or not repeats else "persistence",
            "text": _sentence("The animals differ in mobility more than the model allows", facts + repeats),
        }

    def _home_range(self, test: Test) -> dict[str, Any]:
        returns = self._panels["return"]
        spread = self._panels["spread"]
        facts = _fact("moves back to it", returns, RETURNS[:1], 1)
        facts += _fact("moves nearer", returns, RETURNS[1:2], 1)
        facts += _fact("moves no nearer", returns, RETURNS[2:], -1)
        late = _fact("long, late moves", spread, spread.labels[-1:], -1)
        claim = "Animals keep nearer to their first site than the model allows, as within a home range"
        return {"panel": "return" if facts else "spread", "text": _sentence(claim, facts + late)}

    def _direction(self, test: Test) -> dict[str, Any]:
        point = int(compass_point(test.deviates))
        ahead = [COMPASS[(point + side) % 8] for side in (-1, 0, 1)]
        behind = [COMPASS[(point + 4 + side) % 8] for side in (-1, 0, 1)]
        facts = _fact("moves that way", self._panels["direction"], ahead, 1)
        facts += _fact("moves the opposite way", self._panels["direction"], behind, -1)
        return {
            "panel": "direction",
            "where": {"direction": COMPASS[point]},
            "text": _sentence(f"Animals move {COMPASS[point]} more than the model allows", facts),
        }

    def _marking(self, test: Test) -> dict[str, Any]:
        history = self._panels["history"]
        facts = _fact("recaptures of animals just marked", history, HISTORIES[:2], -1)
        facts += _fact("recaptures of animals seen before", history, HISTORIES[2:], 1)
        return {"panel": "history", "text": _sentence("Too many animals are lost just after marking", facts)}

    def _uneven(self, panel: str, key: str, test: Test, preposition: str) -> dict[str, Any]:
        """The site or day that departs most is named if it departs by itself."""
        counts = self._panels[panel]
        index = int(np.abs(test.deviates).argmax())
        sign = int(np.sign(test.deviates[index]))
        label = counts.labels[index]
        if test.one_cell and (facts := _fact("recaptures", counts, [label], sign)):
            claim = f"Too {'many' if sign > 0 else 'few'} marked animals are caught {preposition} {label}"
            return {"panel": panel, "where": {key: label}, "text": _sentence(claim, facts)}
        return {"panel": panel, "text": f"The {panel}s differ in their recaptures more than the model allows."}

    def _site(self, test: Test) -> dict[str, Any]:
        return self._uneven("site", "site", test, "in the site")

    def _day(self, test: Test) -> dict[str, Any]:
        return self._uneven("day", "time", test, "on" if self._data.records.origin else "at the time")
