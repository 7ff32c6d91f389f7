"""The questions that can be asked of an animal or a population on a map, and of a change to the map."""

import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

from fem_diffusion.errors import InputError, ResultWarning
from fem_diffusion.inference.parameter_values import Given
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.study_contents import StudyContents
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.predict import edits, hitting, maps, occupancy, patches, scenario
from fem_diffusion.predict.cohort import ACTIVE
from fem_diffusion.predict.distances import distances as kernel
from fem_diffusion.predict.distances import usual_distances
from fem_diffusion.predict.results import PredictedMap, PredictedTable
from fem_diffusion.predict.setting import Request, Setting
from fem_diffusion.predict.tabulation import Table
from fem_diffusion.readers import load_study
from fem_diffusion.results.layout import Points, as_html, as_text
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape

Answer = TypeVar("Answer", PredictedTable, PredictedMap)


def _warned(result: Answer) -> Answer:
    for message in result.warnings:
        warnings.warn(ResultWarning(message), stacklevel=3)
    return result


class _Tables:
    """The questions whose answers are tables."""

    _active: Setting
    """That on the map as it is, with the activity."""

    def _table(self, predict: Callable[..., Table], **release: Any) -> PredictedTable:
        raise NotImplementedError

    def occupancy(self, days: float | None = None, *, release: Any = None) -> PredictedTable:
        """Where an animal spends its time (Table 2).

        Args:
            days: The time since release, in the study's unit of time; by default a lifetime.
            release: A site, a point (x, y) in the sites' coordinate system, or a list of them; by default every site.

        Returns:
            A `PredictedTable` of the time in the `natal` site, in `other` sites and `dispersing`.

        Example:
            >>> times = prediction.occupancy(5)
        """
        return _warned(self._table(partial(occupancy.occupancy, days=days), release=release))

    def occupancy_over_time(self, days: Any, *, release: Any = None) -> PredictedTable:
        """Where an animal is likely to be as time passes (Fig. 5).

        Args:
            days: A list of times since release, in the study's unit; or the last of 30 even steps.
            release: A site, a point (x, y) in the sites' coordinate system, or a list of them; by default every site.

        Returns:
            A `PredictedTable` of the chance of being in the `natal` site, in `other` sites and `dispersing`.

        Example:
            >>> course = prediction.occupancy_over_time([1, 2], release="A")
        """
        return _warned(self._table(partial(occupancy.occupancy_over_time, days=days), release=release))

    def connectivity(self, *, release: Any = None) -> PredictedTable:
        """The chance of ever reaching each site.

        Args:
            release: A site, a point (x, y) in the sites' coordinate system, or a list of them; by default every site.

        Returns:
            A `PredictedTable` of the `probability` for each `target`. Its `matrix()` is site by site.

        Example:
            >>> chances = prediction.connectivity(release="A")
        """
        return _warned(self._table(hitting.connectivity, release=release))

    def site_times(self, days: float | None = None, *, release: Any = None) -> PredictedTable:
        """The time spent in each site.

        Args:
            days: The time since release, in the study's unit of time; by default a lifetime.
            release: A site, a point (x, y) in the sites' coordinate system, or a list of them; by default every site.

        Returns:
            A `PredictedTable` of the `days` in each `target`, in the study's unit of time.

        Example:
            >>> times = prediction.site_times(5, release="A")
        """
        return _warned(self._table(partial(occupancy.site_times, days=days), release=release))

    def transitions(self, days: float, *, release: Any = None, mortality: bool = True) -> PredictedTable:
        """The chance of being in each site after some time.

        Args:
            days: The time since release, in the study's unit.
            release: A site, a point (x, y) in the sites' coordinate system, or a list of them; by default every site.
            mortality: Whether animals die meanwhile. If not, mu is taken as 0.

        Returns:
            A `PredictedTable` of the `probability` for each `target`.

        Example:
            >>> matrix = prediction.transitions(2).matrix()
        """
        return _warned(self._table(partial(occupancy.transitions, days=days, mortality=mortality), release=release))

    def deaths(self, days: float | None = None, *, release: Any = None) -> PredictedTable:
        """Where an animal dies: in the natal site, in another, or while dispersing in each habitat.

        Args:
            days: The time since release, in the study's unit of time; by default a lifetime.
            release: A site, a point (x, y) in the sites' coordinate system, or a list of them; by default every site.

        Returns:
            A `PredictedTable` of the `probability` of each `fate`. With an absorbing boundary an animal may also have
            `left`, and after `days` it may be `alive`.

        Example:
            >>> fates = prediction.deaths(release="A")
        """
        return _warned(self._table(partial(occupancy.deaths, days=days), release=release))

    def distances(self, distances: Any = None, *, release: Any = None) -> PredictedTable:
        """The dispersal kernel: the chance of dying farther than each distance from the release.

        Args:
            distances: Metres from the point, or from the site's centroid; by default round ones that span the kernel.
            release: A site, a point (x, y) in the sites' coordinate system, or a list of them; by default every site.

        Returns:
            A `PredictedTable` of the chance `beyond` each `distance`. With several releases, `related["overall"]` has
            their mean. Its plot shows the observed moves too.

        Example:
            >>> kernel = prediction.distances([100, 200], release="A")
        """
        chosen = usual_distances(self._active) if distances is None else distances
        return _warned(self._table(partial(kernel, distances=chosen), release=release))

    def patches(self) -> PredictedTable:
        """Each site as a patch of a network, in which animals are born in proportion to area.

        Returns:
            A `PredictedTable` of each patch's `daily_emigration`, `emigration`, `migration_survival`, `emigrants`,
            `immigrants`, `connectivity` and `loss`, which printing it explains. `related["overall"]` is the `summary`.

        Example:
            >>> ranked = prediction.patches().table.sort_values("loss")
        """
        return _warned(self._table(patches.patches))

    def summary(self) -> PredictedTable:
        """A few numbers for the mean animal born in the sites: its lifetime, its time in them, and its emigration.

        Returns:
            A `PredictedTable` with a row for each `quantity`. `related["sites"]` has the numbers that its map shows.

        Example:
            >>> numbers = prediction.summary()
        """
        return _warned(self._table(patches.summary))


class Prediction(_Tables):
    """An animal or a population on one map, from `Study.predict` or `Fit.predict`. Each method computes anew.

    Example:
        >>> fit.predict(activity=0.6)
        <Prediction: 3 sites, no intervals>
    """

    _setting: Setting
    _refit: Callable[[StudyData], Setting] | None
    """The fit's values for the habitats of another study."""
    _activity: float

    @classmethod
    def _of(cls, data: StudyData, given: Given, mesh: Mesh, request: Request, activity: float = 1.0) -> Self:
        if isinstance(activity, bool) or not isinstance(activity, numbers.Real) or not 1e-6 <= activity <= 1:
            raise InputError(f"The activity is {activity!r}. Give a share of the time, above 0 and at most 1.")
        settle = partial(Setting.of, given=given, mesh=mesh, request=request)
        return cls._at(settle(data), activity, settle if isinstance(given, FitResult) else None)

    @classmethod
    def _at(cls, setting: Setting, activity: float, refit: Callable[[StudyData], Setting] | None = None) -> Self:
        made = cls.__new__(cls)
        made._setting = setting
        made._active = setting if activity == 1 else setting.scaled(**dict.fromkeys(ACTIVE, activity))
        made._activity = activity
        made._refit = refit
        return made

    def _table(self, predict: Callable[..., Table], **release: Any) -> PredictedTable:
        return PredictedTable(predict(self._active, **release), self._setting, self._activity)

    def density(self, days: Any, *, release: Any) -> PredictedMap:
        """Where an animal is after some time (Fig. 4).

        Args:
            days: The time since release in the study's unit, or a list of times.
            release: A site, or a point (x, y) in the sites' coordinate system.

        Returns:
            A `PredictedMap` of the chance per m², with a layer for each time.

        Example:
            >>> spread = prediction.density(2, release="A")
        """
        return _warned(self._map(maps.density, release, days))

    def occupancy_map(self, days: float | None = None, *, release: Any) -> PredictedMap:
        """Where an animal spends its time.

        Args:
            days: The time since release, in the study's unit of time; by default a lifetime.
            release: A site, or a point (x, y) in the sites' coordinate system.

        Returns:
            A `PredictedMap` of the time per m².

        Example:
            >>> used = prediction.occupancy_map(release="A")
        """
        return _warned(self._map(maps.occupancy_map, release, days))

    def death_map(self, days: float | None = None, *, release: Any) -> PredictedMap:
        """Where an animal dies.

        Args:
            days: The time since release, in the study's unit of time; by default a lifetime.
            release: A site, or a point (x, y) in the sites' coordinate system.

        Returns:
            A `PredictedMap` of the chance per m².

        Example:
            >>> deaths = prediction.death_map(release="A")
        """
        return _warned(self._map(maps.death_map, release, days))

    def _map(self, predict: Callable[..., Any], release: Any, days: Any) -> PredictedMap:
        return PredictedMap(predict(self._active, release, days), self._setting, self._activity)

    def scenario(
        self,
        study: object = None,
        *,
        paint: Any = None,
        width: float | None = None,
        over_sites: bool = False,
        lose: Mapping[str, str] | None = None,
        convert: Mapping[str, str] | None = None,
        D: Mapping[str, float] | None = None,
        mu: Mapping[str, float] | None = None,
        k: Mapping[str, float] | None = None,
        drift_x: Mapping[str, float] | None = None,
        drift_y: Mapping[str, float] | None = None,
    ) -> "Scenario":
        """The same animal on another study's map, or on this map edited, or both.

        Args:
            study: Another study, or its file, whose map is used.
            paint: A layer of habitats in any form that a study takes, such as `{"open": geometry}` or a file.
            width: The width of painted lines, in metres.
            over_sites: Whether the paint covers sites too.
            lose: Sites to take away, each with the habitat that it becomes, such as `{"5": "forest"}`.
            convert: Whole habitats to turn into others, such as `{"forest": "open"}`.
            D: Diffusion in new or old habitats, by name, in m² a unit of time.
            mu: Mortality, a unit of time, likewise.
            k: The preference for each habitat, relative to the reference habitat, likewise.
            drift_x: The drift to the east, in metres a unit of time, likewise.
            drift_y: The drift to the north, likewise.

        Returns:
            A `Scenario`, whose tables compare before and after.

        Example:
            >>> felled = prediction.scenario(convert={"wood": "field"})
        """
        named = {"D": D, "mu": mu, "k": k, "drift_x": drift_x, "drift_y": drift_y}
        fixed = {name: values for name, values in named.items() if values is not None}
        edited = paint is not None or bool(lose or convert)
        if study is None and not edited and not fixed:
            raise InputError(
                "The scenario changes nothing. Give another study, or `paint`, `lose`, `convert` or values."
            )
        setting = self._setting
        landscape = self._setting.data.landscape
        notes = []
        if study is not None:
            other = _data_of(study)
            rasters = list(landscape.ground.rasters)
            if rasters and self._refit is None:
                raise InputError(
                    "A model with rasters goes to another map only from the fit's own prediction. Start there."
                )
            landscape = other.landscape.using(rasters, setting.data.numerics.tolerance)
            notes = [f"The map is that of {other.source}.", *other.notes]
            if self._refit is not None:
                setting = self._refit(replace(setting.data, landscape=_fitted_part(landscape, setting, fixed)))
        if edited:
            options = {"paint": paint, "width": width, "over_sites": over_sites, "lose": lose, "convert": convert}
            landscape = edits.edit(landscape, notes, **options)
        after = scenario.carry(setting, landscape, fixed, notes)
        after = replace(after, data=replace(after.data, notes=(*after.data.notes, *notes)))
        return Scenario(self, self._at(after, self._activity), notes)

    def __repr__(self) -> str:
        setting = self._setting
        draws = f"intervals from {len(setting.draws):,} draws" if setting.draws else "no intervals"
        draws = "Wald intervals" if setting.intervals == "wald" else draws
        return f"<Prediction: {len(setting.data.landscape.sites):,} sites, {draws}>"


def _data_of(study: object) -> StudyData:
    if isinstance(study, str | os.PathLike):
        return load_study(study)
    if not isinstance(study, StudyContents):
        raise InputError(f"The scenario's study is a {type(study).__name__}. Give a Study, or a study file's path.")
    return study._data


def _fitted_part(landscape: Landscape, setting: Setting, fixed: Mapping[str, Any]) -> Landscape:
    """A map's habitats without the new ones that are given values, of which the fit need know nothing."""
    named = {str(name) for values in fixed.values() if isinstance(values, Mapping) for name in values}
    kept = [name for name in landscape.habitats if name in setting.data.landscape.habitats or name not in named]
    if not kept:
        return setting.data.landscape
    return replace(
        landscape,
        habitats={name: landscape.habitats[name] for name in kept},
        habitat_covariates=landscape.habitat_covariates.loc[kept],
        reference=setting.data.landscape.reference,
    )


class Scenario(_Tables):
    """A change to the map, from `Prediction.scenario`.

    Each table has a row for each `quantity`, with its value `before` and `after`, and the `change`. For maps, ask the
    predictions `before` and `after`.

    Example:
        >>> "change" in scenario.occupancy(5, release="A").table
        True
    """

    def __init__(self, before: Prediction, after: Prediction, notes: list[str]) -> None:
        self.before = before
        """The `Prediction` on the map as it is."""
        self.after = after
        """The `Prediction` on the changed map."""
        self.notes = notes
        """Each change, in words."""
        self._active = before._active

    def _table(self, predict: Callable[..., Table], **release: Any) -> PredictedTable:
        before = self.before._active
        after = self.after._active
        if release and release["release"] is None:
            release = {"release": scenario.common_sites(before, after)}
        table = scenario.change(predict(before, **release), predict(after, **release))
        return PredictedTable(table, after, self.before._activity)

    def plot(self) -> Any:
        """Draw the two maps side by side.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = scenario.plot()
        """
        from fem_diffusion.report.prediction_plots import plot_scenario

        return plot_scenario(self.before._setting.data.landscape, self.after._setting.data.landscape)

    def __repr__(self) -> str:
        return as_text(["A scenario.", Points("Changes:", self.notes)])

    def _repr_html_(self) -> str:
        return as_html(["A scenario.", Points("Changes:", self.notes)])
