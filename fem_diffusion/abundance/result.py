"""The abundance as a result."""

import os
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion import export
from fem_diffusion._version import __version__
from fem_diffusion.abundance.counting import (
    DRAWS,
    Counted,
    Sampled,
    count_animals,
    open_directions,
    refusal,
    wald_draws,
)
from fem_diffusion.batch import whole
from fem_diffusion.errors import Caution, InputError, prefixed
from fem_diffusion.geometry.planar import HECTARE
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_warnings import of_wald_draws
from fem_diffusion.inference.results.intervals import Drawn
from fem_diffusion.inference.results.joint_parts import narrowing, part_fit
from fem_diffusion.outputs import check_output
from fem_diffusion.predict.layers import as_layer
from fem_diffusion.results.estimates import Estimates, interval
from fem_diffusion.results.layout import Part, Points, Rows
from fem_diffusion.results.result import Result
from fem_diffusion.study.column_notes import notes_for
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.text import figure, levels

_TABLES = ("present", "present_by_group", "sites", "density", "recruitment")
_MOST_ROWS = 40
"""Of the sites, and of the groups' rounds, that are printed."""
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
        "An unmarked animal's home is taken to be the site that it is in.": any(one.homing for one in counted),
        "For the recruitment and the area's total, animals emerge evenly over the reference habitat, inside the sites "
        "and outside, and evenly in time between two rounds. Those that died before the first round, or emerged after "
        "the last, are left out.": searched,
        "The ground of the area that is outside the sites is as densely settled as they are. If the sites were chosen "
        "for being good, its total is too high.": any(one.area.sampled < 0.999 for one in counted),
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


def _sum(parts: list[Sampled]) -> Sampled:
    """Of the first quantity of each."""
    return Sampled(np.sum([one.estimate[:1] for one in parts], 0), np.sum([one.draws[:, :1] for one in parts], 0))


def _divided(row: dict[str, Any], by: float) -> dict[str, Any]:
    return {key: None if value is None else float(value / by) for key, value in row.items()}


def _area(parts: dict[str | None, Counted]) -> dict[str, Any]:
    hectares = sum(one.area.square_metres for one in parts.values()) / HECTARE
    total = _sum([one.quantities["area"] for one in parts.values()]).rows()[0]
    groups = [
        {"where": ({} if name is None else {"part": name}) | where, **row}
        for name, one in parts.items()
        for where, row in zip(one.seen, one.quantities["area"].rows()[1:], strict=True)
        if where or name is not None
    ]
    name = next(iter(parts.values())).area.name
    return {"name": name, "hectares": hectares, **total, "per_hectare": _divided(total, hectares), "groups": groups}


def _shown(row: dict[str, Any] | None) -> list[str]:
    return [figure(row["estimate"]), interval(row)] if row else ["", ""]


def _bracketed(row: dict[str, Any]) -> str:
    limits = interval({key: row[key] and float(f"{row[key]:.3g}") for key in ("lower", "upper")})
    return f"{figure(row['estimate'], 3)} ({limits})"


class Abundance(Result):
    """How many animals there were. Each number is a dict of `estimate, lower, upper`, with a 95% interval.

    Attributes:
        total: The animals that were ever there to be caught.
        present: For each round, the animals inside the sites, with its `time` and the number `caught`.
        groups: Where the model tells animals apart, the total of each kind, with `where`. With traps each also has
            its own `catch_to_density`.
        present_by_group: `present` for each group that was told apart in the field, with `where`.
        sites: For each `site`, the mean number in it over the rounds, and the same `per_hectare`.
        density: For each round, the animals on a hectare of the reference habitat.
        recruitment: For each round, those that emerged on such a hectare since the round before. The first row is
            those that were there already. Chance can make an estimate negative.
        area: All the animals that emerged in the named area, with its `name` and `hectares`, the same `per_hectare`,
            and its `groups`. In a joint study it is the sum of the parts'.
        catch_to_density: With traps, the animals on a hectare of the reference habitat, for each one that a trap
            catches in a unit of time. Otherwise None.
        marked: The number of animals that were marked.
        assumptions: In words, what the numbers take for granted.

    Example:
        >>> found = fit.abundance()
        >>> found.total["lower"] >= found.marked
        True
    """

    _KEYS = (
        "total",
        "present",
        "groups",
        "present_by_group",
        "sites",
        "density",
        "recruitment",
        "area",
        "catch_to_density",
        "marked",
        "assumptions",
    )

    def __init__(self, fit: FitResult, parts: dict[str | None, Counted], method: str, warnings: list[str]) -> None:
        self._method = method
        self.time_unit = fit.data.records.unit
        self._landscape = fit.data.landscape
        self.notes = notes_for(fit.data, fit.model)
        self.warnings = warnings
        self.present: list[dict[str, Any]] = []
        self.density: list[dict[str, Any]] = []
        self.groups: list[dict[str, Any]] = []
        self.present_by_group: list[dict[str, Any]] = []
        self.sites: list[dict[str, Any]] = []
        self.recruitment: list[dict[str, Any]] = []
        for name, counted in parts.items():
            self._add({} if name is None else {"part": name}, counted)
            self.warnings += counted.warnings if name is None else prefixed(f"In the part {name}", counted.warnings)
        self.total = _sum([one.quantities["total"] for one in parts.values()]).rows()[0]
        self.area = _area(parts)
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
        times = catches.times
        for one, caught in enumerate(catches.caught.sum(axis=1)):
            when = {**part, "time": times[one]}
            self.present.append({**when, **rows["present"][one], "caught": round(caught)})
            self.density.append(when | rows["density"][one])
            self.recruitment.append(when | rows["recruitment"][one])
        for (where, time), row in zip(product(counted.seen, times), rows["present_by_group"], strict=True):
            if where:
                self.present_by_group.append({**part, "where": where, "time": time, **row})
        for one, site in enumerate(catches.data.landscape.sites):
            if catches.visited[:, one].any():
                row = rows["sites"][one]
                caught = round(catches.caught[:, one].sum())
                per_hectare = _divided(row, counted.hectares[one])
                self.sites.append({**part, "site": site, **row, "caught": caught, "per_hectare": per_hectare})
        for one, where in enumerate(counted.groups):
            factor = {"catch_to_density": rows["factors"][one]} if catches.trapped else {}
            if where or part:
                self.groups.append({"where": part | where, **rows["groups"][one], **factor})

    @classmethod
    def _of(
        cls, fit: FitResult, drawn: Drawn | None, seed: int, area: Any = None, by: str | None = None
    ) -> "Abundance":
        seed = whole("seed", seed, 0)
        if drawn is None:
            thetas = wald_draws(fit, seed)
            method = "the fit's Wald uncertainty"
            warnings = of_wald_draws(fit)
        else:
            rows = np.linspace(0, len(drawn._thetas), DRAWS, endpoint=False).astype(int)
            thetas = drawn._thetas[rows]
            method = f"the {drawn._FILE_KIND}'s draws"
            warnings = drawn._passed_on()
        rng = np.random.default_rng([seed, 1])
        probes = open_directions(fit)
        narrowings = [narrowing(fit, number) for number in range(len(fit.data.parts))]
        fits = [part_fit(fit, number, narrow) for number, narrow in enumerate(narrowings)]
        for one in fits or [fit]:
            if reason := refusal(one):
                raise InputError(f"{one.data.source}: {reason}")
        if fits and area is not None:
            raise InputError("An area belongs to one map. Choose a part of the joint study with --part, or `part`.")
        parts: dict[str | None, Counted] = {} if fits else {None: count_animals(fit, thetas, probes, rng, area, by)}
        for part, own, narrow in zip(fit.data.parts, fits, narrowings, strict=True):
            parts[part.name] = count_animals(own, narrow(thetas), narrow(probes), rng, None, by)
        return cls(fit, parts, method, warnings)

    @property
    def estimates(self) -> Estimates:
        """The `total`, and that of each of the `groups`."""
        rows = [{"where": {}, **self.total}, *self.groups]
        keys = ("where", "estimate", "lower", "upper")
        return Estimates(({"parameter": "total"} | {key: row[key] for key in keys} for row in rows), self.time_unit)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """`present`, `present_by_group`, `sites`, `density` and `recruitment` as flat pandas tables, by name."""
        found = {name: pd.DataFrame(getattr(self, name)) for name in _TABLES}
        if self.present_by_group:
            found["present_by_group"]["where"] = found["present_by_group"]["where"].map(levels)
        per_hectare = pd.DataFrame(list(found["sites"].pop("per_hectare")))
        found["sites"][["per_hectare", "per_hectare_lower", "per_hectare_upper"]] = per_hectare.astype(float)
        return found

    def _as_table(self) -> pd.DataFrame:
        """Each round's `present`, with its density and recruitment beside it."""
        tables = self.tables
        for name in ("density", "recruitment"):
            tables["present"][[name, f"{name}_lower", f"{name}_upper"]] = tables[name][["estimate", "lower", "upper"]]
        return tables["present"]

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result to one file.

        Args:
            path: A .csv gets the rounds, a .gpkg the sites as polygons, and a .json all of `to_dict`.
            overwrite: Whether to replace a file that is not an earlier output of the same kind.

        Example:
            >>> fit.abundance().save("rounds.csv")
        """
        if not str(path).lower().endswith(export.LAYERS):
            super().save(path, overwrite=overwrite)
            return
        landscape = self._map()
        check_output(path, "map", overwrite=overwrite)
        sites = self.tables["sites"]
        layer = (as_layer(sites["site"].map(landscape.sites).to_numpy(), landscape), sites)
        tags = {"title": "The mean number of animals in each site", "software": f"fem-diffusion {__version__}"}
        export.write_geopackage(path, {"sites": layer}, crs=landscape.user_crs, tags=tags)

    def _map(self) -> Landscape:
        if self._landscape.strips:
            raise InputError("A joint study has a map for each part. Choose one with --part, or `part`.")
        return self._landscape

    def plot_map(self, *, ax: Any = None) -> Any:
        """Draw each site's mean number of animals on a hectare.

        Args:
            ax: Matplotlib axes to draw in; by default a new figure.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = fit.abundance().plot_map()
        """
        from fem_diffusion.report.network_plots import plot_sites

        values = {row["site"]: row["per_hectare"]["estimate"] for row in self.sites}
        return plot_sites(self._map(), values, "Animals on a hectare, in the mean round", ax=ax)

    def plot(self, ax: Any = None) -> Any:
        """Draw the animals in the sites through the season with the catches, and below them the recruitment.

        Args:
            ax: Matplotlib axes to draw in; by default a new figure, with a panel for each part of a joint study.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = fit.abundance().plot()
        """
        from fem_diffusion.report.abundance_plots import plot_abundance

        return plot_abundance(self.tables, self.total, self.time_unit, ax)

    def _parts(self) -> list[Part]:
        area = self.area
        habitat = f"the habitat '{self._landscape.reference}'"
        lines = [
            "{} animals were there to be caught (95% interval {}), ".format(*_shown(self.total))
            + f"and {self.marked:,} were marked.",
            "{} (95% interval {}) ".format(*_shown(area))
            + f"emerged in {area['name']}: {_bracketed(area['per_hectare'])} on each of {figure(area['hectares'])} ha.",
            f"The intervals carry {self._method}, and the counts' own.",
        ]
        if self.catch_to_density:
            lines.append(
                f"A catch of one animal a trap and {self.time_unit} stands for "
                + "{} (95% interval {}) ".format(*_shown(self.catch_to_density))
                + f"on a hectare of {habitat}."
            )
        parts: list[Part] = ["\n".join(lines)]
        if self.groups:
            width = 2 * any("catch_to_density" in row for row in self.groups)
            header = ["where", "total", "95% interval", *["catch to density", "95% interval"][:width]]
            rows = [[levels(r["where"]), *_shown(r), *_shown(r.get("catch_to_density"))[:width]] for r in self.groups]
            parts.append(Rows(header, rows, "<><><"[: len(header)]))
        parts += [self._rounds(f"By round. A hectare is one of {habitat}."), *self._rounds_by_group(), self._sites()]
        return [*parts, Points("Assumptions:", self.assumptions)]

    def _rounds(self, title: str) -> Rows:
        names = [name for name in ("part", "time", "caught") if name in self.present[0]]
        rows = [
            [*(str(row[name]) for name in names), *_shown(row), _bracketed(density), _bracketed(new)]
            for row, density, new in zip(self.present, self.density, self.recruitment, strict=True)
        ]
        header = [*names, "in the sites", "95% interval", "on a hectare", "new on a hectare"]
        return Rows(header, rows, "<" * (len(names) - 1) + ">><>>", title)

    def _rounds_by_group(self) -> list[Part]:
        rows = [
            [
                levels({"part": row["part"]} | row["where"] if "part" in row else row["where"]),
                str(row["time"]),
                *_shown(row),
            ]
            for row in self.present_by_group
        ]
        if len(rows) > 2 * _MOST_ROWS:
            return ["The groups' rounds are too many to print. They are `present_by_group` in the JSON."]
        return [Rows(["where", "time", "in the sites", "95% interval"], rows, "<<><")] if rows else []

    def _sites(self) -> Rows:
        shown = self.sites
        title = "By site, in the mean round."
        if len(shown) > _MOST_ROWS:
            title += f" These are the {_MOST_ROWS // 2} fullest of {len(shown):,}."
            shown = sorted(shown, key=lambda row: -(row["estimate"] or 0))[: _MOST_ROWS // 2]
        names = [name for name in ("part", "site", "caught") if name in shown[0]]
        rows = [[*(str(row[name]) for name in names), _bracketed(row), _bracketed(row["per_hectare"])] for row in shown]
        return Rows([*names, "there", "on a hectare"], rows, "<" * (len(names) - 1) + ">>>", title)
