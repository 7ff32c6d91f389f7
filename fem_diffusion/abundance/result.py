"""The abundance as a result."""

from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.abundance.catches import Catches
from fem_diffusion.abundance.counting import DRAWS, Counted, Sampled, count_animals, open_directions, wald_draws
from fem_diffusion.batch import whole
from fem_diffusion.errors import Caution, prefixed
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.intervals import Drawn
from fem_diffusion.inference.results.joint_parts import narrowing, part_fit
from fem_diffusion.results.estimates import Estimates, interval
from fem_diffusion.results.layout import Part, Points, Rows
from fem_diffusion.results.result import Result
from fem_diffusion.study.parts import part_study
from fem_diffusion.text import figure, levels

_WIDE = 10.0
"""The ratio of the total's limits above which it is called vague."""


def _assumptions(counted: list[Counted]) -> list[str]:
    catches = [one.catches for one in counted]
    searched = [one for one in catches if not one.trapped]
    holding = {
        "Unmarked animals move, die and are caught as the marked ones do.": True,
        "In searched sites, animals may appear at any time and place. The total is those that were inside a site in "
        "at least one round, so it leaves out any that came and went between two.": searched,
        "Where a site was not searched in a round, its numbers are taken to rise and fall with the others'.": any(
            (~one.visited & (one.instant >= 0)).any() for one in searched
        ),
        "Round traps, animals appear all over the map, so that their density follows k and holds steady while a trap "
        "is open. The total is those that ever entered an open trap's site, so it depends on the sites' size.": any(
            one.trapped for one in catches
        ),
        "Some sets of sites were never visited in the same round, so they cannot be compared. Each round's numbers "
        "take the other sets to be as densely settled as its own.": not all(one.linked for one in catches),
        "Animals in data.encounters were let go unmarked, and are like those marked in their round.": any(
            len(one.encounters) and not one.data.records.batches for one in catches
        ),
        "The batches are not counted. Animals in data.encounters are the wild population, and were not let go.": any(
            one.data.records.batches for one in catches
        ),
    }
    return [text for text, holds in holding.items() if holds]


class Abundance(Result):
    """How many animals there were. Each number is a dict of `estimate, lower, upper`, with a 95% interval.

    Attributes:
        total: The animals that were ever there to be caught.
        present: For each round, the animals inside the sites, with its `time` and the number `caught`.
        groups: Where the model tells animals apart, the total of each kind, with `where`. With traps each also has
            its own `catch_to_density`.
        density: With traps, for each round, the animals on a hectare of the reference habitat.
        catch_to_density: With traps, the animals on a hectare of the reference habitat, for each one that a trap
            catches in a unit of time. Otherwise None.
        marked: The number of animals that were marked.
        assumptions: In words, what the numbers take for granted.

    Example:
        >>> found = fit.abundance()
        >>> found.total["lower"] >= found.marked
        True
    """

    _KEYS = ("total", "present", "groups", "density", "catch_to_density", "marked", "assumptions")

    def __init__(self, fit: FitResult, parts: dict[str | None, Counted], method: str, warnings: list[str]) -> None:
        self._method = method
        self.time_unit = fit.data.records.unit
        self._reference = fit.data.landscape.reference
        self.notes = list(fit.data.notes)
        self.warnings = warnings
        self.present: list[dict[str, Any]] = []
        self.density: list[dict[str, Any]] = []
        self.groups: list[dict[str, Any]] = []
        for name, counted in parts.items():
            self._add({} if name is None else {"part": name}, counted)
            self.warnings += counted.warnings if name is None else prefixed(f"In the part {name}", counted.warnings)
        totals = [one.quantities["total"] for one in parts.values()]
        self.total = Sampled(
            *(np.sum([getattr(one, key) for one in totals], 0) for key in ("estimate", "draws"))
        ).rows()[0]
        factor = parts[None].quantities.get("factor") if None in parts else None
        self.catch_to_density = factor.rows()[0] if factor else None
        self.marked = sum(int(one.catches.captures["first"].sum()) for one in parts.values())
        self.assumptions = _assumptions(list(parts.values()))
        if self.total["upper"] is not None and self.total["upper"] > _WIDE * self.total["lower"]:
            text = "The data say little about the total. So wide an interval is only rough: try a posterior as `draws`."
            self.warnings.append(Caution("vague", text))
        self.warnings += prefixed("Of the fit", fit.warnings)

    def _add(self, part: dict[str, str], counted: Counted) -> None:
        catches = counted.catches
        rows = {name: one.rows() for name, one in counted.quantities.items()}
        self.notes += catches.notes()
        for one, (time, caught) in enumerate(zip(catches.times, catches.caught.sum(axis=1), strict=True)):
            self.present.append({**part, "time": time, **rows["present"][one], "caught": round(caught)})
            if catches.trapped:
                self.density.append({**part, "time": time, **rows["density"][one]})
        for one, where in enumerate(counted.labels):
            factor = {"catch_to_density": rows["factors"][one]} if catches.trapped else {}
            if where or part:
                self.groups.append({"where": part | where, **rows["groups"][one], **factor})

    @classmethod
    def _of(cls, fit: FitResult, drawn: Drawn | None, seed: int) -> "Abundance":
        seed = whole("seed", seed, 0)
        if drawn is None:
            thetas = wald_draws(fit, seed)
            method = "the fit's Wald uncertainty"
            warnings = []
        else:
            rows = np.linspace(0, len(drawn._thetas), DRAWS, endpoint=False).astype(int)
            thetas = drawn._thetas[rows]
            method = f"the {drawn._FILE_KIND}'s draws"
            warnings = drawn._passed_on()
        rng = np.random.default_rng([seed, 1])
        probes = open_directions(fit)
        parts: dict[str | None, Counted] = {} if fit.data.parts else {None: count_animals(fit, thetas, probes, rng)}
        for number in range(len(fit.data.parts)):
            Catches.of(part_study(fit.data, number))  # refuses a part before any work
        for number, part in enumerate(fit.data.parts):
            narrow = narrowing(fit, number)
            parts[part.name] = count_animals(part_fit(fit, number, narrow), narrow(thetas), narrow(probes), rng)
        return cls(fit, parts, method, warnings)

    @property
    def estimates(self) -> Estimates:
        """The `total`, and that of each of the `groups`."""
        rows = [{"where": {}, **self.total}, *self.groups]
        keys = ("where", "estimate", "lower", "upper")
        return Estimates(({"parameter": "total"} | {key: row[key] for key in keys} for row in rows), self.time_unit)

    def _as_table(self) -> pd.DataFrame:
        return pd.DataFrame(self.present)

    def plot(self, ax: Any = None) -> Any:
        """Draw the animals in the sites through the season, and the catches.

        Args:
            ax: Matplotlib axes to draw in; by default a new figure, with a panel for each part of a joint study.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = fit.abundance().plot()
        """
        from fem_diffusion.report.abundance_plots import plot_abundance

        return plot_abundance(self.present, self.total, self.time_unit, ax)

    def _parts(self) -> list[Part]:
        def shown(row: dict[str, Any] | None) -> list[str]:
            return [figure(row["estimate"]), interval(row)] if row else ["", ""]

        parts: list[Part] = [
            "{} animals were there to be caught (95% interval {}), ".format(*shown(self.total))
            + f"and {self.marked:,} were marked.\nThe intervals carry {self._method}, and the counts' own."
        ]
        if self.catch_to_density:
            parts.append(
                f"A catch of one animal a trap and {self.time_unit} stands for "
                + "{} (95% interval {}) ".format(*shown(self.catch_to_density))
                + f"on a hectare of the habitat '{self._reference}'."
            )
        width = 2 * bool(self.density)
        if self.groups:
            header = ["where", "total", "95% interval", *["catch to density", "95% interval"][:width]]
            rows = [[levels(r["where"]), *shown(r), *shown(r.get("catch_to_density"))[:width]] for r in self.groups]
            parts.append(Rows(header, rows, "<><><"[: len(header)]))
        names = [name for name in ("part", "time", "caught") if name in self.present[0]]
        density = {(row.get("part"), row["time"]): row for row in self.density}
        rows = [
            [
                *(str(row[name]) for name in names),
                *shown(row),
                *shown(density.get((row.get("part"), row["time"])))[:width],
            ]
            for row in self.present
        ]
        header = [*names, "in the sites", "95% interval", *["a hectare", "95% interval"][:width]]
        align = "<" * (len(names) - 1) + ">><" + "><"[:width]
        return [*parts, Rows(header, rows, align), Points("Assumptions:", self.assumptions)]
