"""From a fitted diffusion model and its map to dispersal between censuses, in the form each census method takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fem_diffusion import text
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.large_scale import large_scale_diffusion
from fem_diffusion.census.options import between
from fem_diffusion.census.results import CensusResult
from fem_diffusion.census.ricker import RickerModel
from fem_diffusion.errors import Caution, InputError, listing, warn
from fem_diffusion.fem.space import cut
from fem_diffusion.geometry.planar import HECTARE
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.predict import occupancy
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.predict.motion import drifts
from fem_diffusion.predict.prediction import Prediction
from fem_diffusion.predict.releases import releases_of
from fem_diffusion.predict.setting import Setting
from fem_diffusion.results.layout import Part, Rows

_UNEVEN = 1.25
"""The ratio of two sites' survival beyond which one growth rate for all is a poor description."""
_LOOSE = 1.5
"""The ratio of the bounds on the large-scale D that earns a warning."""


@dataclass(frozen=True, eq=False, repr=False)
class Link(CensusResult):
    """What a diffusion model says of one step between censuses. Make one with `Link.from_model`.

    Attributes:
        sites: Their names.
        shares: `shares[i, j]` of the animals of site i count in site j one step later. What a row lacks of 1 is lost.
        areas: The sites', in m².
        preferences: The mean k in each site.
        D: The map's diffusion coefficient at large scales, in m² a unit of time, at the model's activity.
        days: The time in motion in one step, in the study's unit: as given, or else the mean lifetime.
        settings: The options that it was made with.

    Example:
        >>> import shapely
        >>> sites = {"A": shapely.box(0, 0, 100, 100), "B": shapely.box(150, 0, 250, 100)}
        >>> land = fd.Study(habitats={"land": shapely.box(-300, -300, 550, 400)}, sites=sites)
        >>> link = fd.census.Link.from_model(land.predict(D=2000, mu=0.1, k=1), days=3)
        >>> link.shares.shape
        (2, 2)
    """

    sites: tuple[str, ...]
    shares: np.ndarray
    areas: np.ndarray
    preferences: np.ndarray
    D: float
    days: float
    settings: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    _KEYS = ("m", "migration", "D", "days", "shares")

    @classmethod
    def from_model(cls, model: Any, *, days: float | None = None, sites: Sequence[Any] | None = None) -> Self:
        """Turn a diffusion model and its map into one step between censuses.

        Only mortality beyond the sites' own counts as a loss, since the growth rate holds the rest.

        Args:
            model: A `Fit`, or a prediction such as `fit.predict(activity=0.6)` or a scenario's `after`.
            days: The time in motion in one step, in the study's unit. Animals are counted where they then are. By
                default a step is a generation: animals are born in a site, and breed at an even rate while in any.
            sites: Keeps some of the map's sites, in this order.

        Returns:
            The `Link`.

        Example:
            >>> import shapely
            >>> sites = {"A": shapely.box(0, 0, 100, 100), "B": shapely.box(150, 0, 250, 100)}
            >>> land = fd.Study(habitats={"land": shapely.box(-300, -300, 550, 400)}, sites=sites)
            >>> link = fd.census.Link.from_model(land.predict(D=2000, mu=0.1, k=1), days=3)
            >>> round(link.migration, -2)  # 2 D t
            12000.0
        """
        # Every `Fitted` is an `fd.Fit`, which has `predict` but belongs to a later stage than this module.
        prediction = model.predict() if isinstance(model, Fitted) else model  # type: ignore[attr-defined]
        if not isinstance(prediction, Prediction):
            raise InputError(
                f"A link cannot be made from a {type(model).__name__}. Give a Fit, fit.predict(...), "
                "study.predict(D=..., mu=..., k=...), or a scenario's `before` or `after`."
            )
        setting = prediction._active
        if not setting.cohort.single or setting.cohort.has("homing"):
            raise InputError(
                "A link needs one kind of animal with constant rates and no homing, since the census methods' flows "
                "have no memory. Choose the animal and the day with `where`, and leave out `population` and homing."
            )
        if drifts(setting.values):
            raise InputError(
                "A link cannot be made from a model with drift: the census methods need flows that are equal both "
                "ways, and a spread with no direction. Leave out drift_x and drift_y, or take the shares from "
                "predict().transitions(days)."
            )
        days = None if days is None else between("days", days, 0)
        setting = replace(setting, draws=())
        chosen = releases_of(setting.data, None if sites is None else [str(site) for site in np.ravel(sites)])
        if len(chosen) < 2:
            raise InputError(f"{setting.data.source}: a link needs two or more sites, and there is only one.")
        names = [one.name for one in chosen]
        index = [one.site for one in chosen]
        pieces = cut(setting.mesh, setting.data.landscape.ground)[0]
        values = setting.values
        k = values.k[pieces.habitat]
        mu = values.mu[pieces.habitat]
        inside = pieces.site == np.array(index)[:, None]
        shares, cautions = _shares(setting, names, days, mu[inside.any(axis=0)].min())
        lower, upper = large_scale_diffusion(setting)
        link = cls(
            sites=tuple(names),
            shares=shares / np.maximum(shares.sum(axis=1, keepdims=True), 1),
            areas=inside @ pieces.area,
            preferences=inside @ (k * pieces.area) / (inside @ pieces.area),
            D=float(np.sqrt(lower * upper)),
            days=days or float(1 / np.average(mu, weights=k * pieces.area)),
            settings={"lifetime": days is None, "activity": prediction._activity, "unit": setting.data.records.unit},
            notes=tuple(_notes(setting, names, prediction._activity)),
            warnings=cautions,
        )
        link = replace(link, warnings=(*cautions, *link._cautions(lower, upper)))
        warn(link.warnings)
        return link

    @property
    def migration(self) -> float:
        """M of Engen et al.'s Eq. 11, in m² a step: 2 D t, the variance of the displacement along one axis."""
        return 2 * self.D * self.days

    @property
    def m(self) -> float:
        """The share of the surviving animals that change site in one step: the m that goes with `connectivity`."""
        flows = self._flows
        return float((flows.sum() - flows.trace()) / flows.sum())

    @property
    def connectivity(self) -> Connectivity:
        """C for `fit_dispersal`, with the sites' sizes. Among the survivors, one step is I + m C."""
        flows = self._flows
        sizes = flows.sum(axis=1)
        links = flows - np.diag(flows.diagonal())
        if not self.m > 1e-9:
            raise InputError("In this link no animal reaches another site, so it gives no connectivity. Check `days`.")
        matrix = (links - np.diag(links.sum(axis=1))) / sizes / self.m
        return replace(
            Connectivity.from_matrix(matrix, sites=self.sites, sizes=sizes, name="link"), notes=self._caveats
        )

    def ricker(self, *, r: Any, density: float, **changes: Any) -> RickerModel:
        """Ricker populations in the sites, with `shares` as the dispersal step.

        Args:
            r: The growth rate per step: one number, or one for each site.
            density: The carrying capacity, in animals a hectare.
            **changes: Any keywords of `RickerModel`. With another `rule` and `intensity`, the link still says where
                the emigrants go.

        Returns:
            A `RickerModel`.

        Example:
            >>> import shapely
            >>> sites = {"A": shapely.box(0, 0, 100, 100), "B": shapely.box(150, 0, 250, 100)}
            >>> land = fd.Study(habitats={"land": shapely.box(-300, -300, 550, 400)}, sites=sites)
            >>> link = fd.census.Link.from_model(land.predict(D=2000, mu=0.1, k=1), days=3)
            >>> link.ricker(r=2.5, density=100).simulate().kind
            'equilibrium'
        """
        leaving = 1 - self.shares.diagonal()
        arriving = self.shares - np.diag(self.shares.diagonal())
        matrix = arriving / np.maximum(leaving, 1e-12)[:, None]
        K = between("density", density, 0) * self.areas / HECTARE
        return RickerModel(**{"rule": "DI1", "r": r, "K": K, "intensity": leaving, "matrix": matrix} | changes)

    @property
    def table(self) -> pd.DataFrame:
        """For each `site`, its `hectares`, and the shares of its animals that `stay`, `move` and are `lost`."""
        stay = self.shares.diagonal()
        alive = self.shares.sum(axis=1)
        shares = {"stay": stay, "move": alive - stay, "lost": np.maximum(1 - alive, 0)}
        return pd.DataFrame({"site": self.sites, "hectares": self.areas / HECTARE, **shares})

    @property
    def time_unit(self) -> str:
        """The study's unit of time."""
        return str(self.settings["unit"])

    def _extra(self) -> dict[str, Any]:
        return {"sites": self.table.to_dict("records"), **self.settings}

    def _parts(self) -> list[Part]:
        rows = [[row[0], text.figure(row[1], 3), *(f"{share:.3f}" for share in row[2:])] for row in self.table.values]
        unit = self.time_unit
        step = "one lifetime, on average " if self.settings["lifetime"] else ""
        return [
            f"Dispersal among {len(self.sites):,} sites in a step of {step}{text.figure(self.days, 3)} {unit}s.",
            Rows(list(self.table), rows, "<>>>>"),
            f"m, the share of survivors that change site: {text.figure(self.m, 3)}\n"
            f"D at large scales: {text.figure(self.D, 3)} m² a {unit}\n"
            f"M, the migration term of Eq. 11: {text.figure(self.migration, 3)} m² a step",
        ]

    @property
    def _sent(self) -> np.ndarray:
        """The flows between the sites when each has its share of animals at equilibrium, its area times k."""
        return self.shares * (self.areas * self.preferences)[:, None]

    @property
    def _flows(self) -> np.ndarray:
        """Those flows, which diffusion makes equal both ways unless a site spans habitats of different k."""
        return (self._sent + self._sent.T) / 2

    @property
    def _caveats(self) -> tuple[str, ...]:
        """Where the map breaks the assumptions of Schneeberger & Jansen."""
        found = []
        alive = self.shares.sum(axis=1)
        if alive.max() > _UNEVEN * alive.min():
            found.append(
                f"link: the share that survives a step runs from {alive.min():.2f} to {alive.max():.2f} among the "
                "sites, but the method has one a for all. That can bias m: check on counts simulated from the link."
            )
        if (uneven := np.abs(self._sent - self._flows).sum() / (self.m * self._flows.sum())) > 0.02:
            found.append(f"link: evened out the flows by {uneven:.0%}, since some sites span habitats of different k.")
        return tuple(found)

    def _cautions(self, lower: float, upper: float) -> Iterator[str]:
        if upper > _LOOSE * lower:
            yield Caution(
                "vague",
                f"The large-scale D is only known to lie between {text.figure(lower, 2)} and {text.figure(upper, 2)}, "
                "since habitats that differ much run off the map's edge. D and M rest on the geometric mean of these.",
            )
        if (alive := np.average(self.shares.sum(axis=1), weights=self.areas)) < 0.1:
            yield Caution(
                "assumption",
                f"Only {alive:.1%} of the animals count in a site after one step, and the rest are taken as lost. "
                f"Check that the step is in {self.settings['unit']}s, and covers only the time in motion.",
            )


def _shares(setting: Setting, names: list[str], days: float | None, mu: float) -> tuple[np.ndarray, tuple[str, ...]]:
    """The site-to-site shares relative to an animal that stays in a site, where mortality is `mu`; and the warnings."""
    if days is not None:
        excess = replace(setting.values, mu=np.maximum(setting.values.mu - mu, 0))
        table = occupancy.transitions(replace(setting, cohort=Cohort.of(excess)), days, names)
        factor = 1.0
    elif mu > 1e-4 * setting.values.mu.max():
        table = occupancy.site_times(setting, None, names)
        factor = mu
    else:
        raise InputError(
            f"Mortality in the sites is about 0 (mu = {mu:.2g}), so a lifetime there has no end. Give the days of "
            "movement in one step (--days), or fit a model with one mu."
        )
    return factor * table.matrix()[names].to_numpy(), table.warnings


def _notes(setting: Setting, names: list[str], activity: float) -> Iterator[str]:
    known = setting.data.records.activity["activity"]
    if activity == 1 and len(known) and known.mean() < 0.95:
        yield (
            f"The link is at full activity, but the study's days had {known.mean():.2f} on average. For such weather, "
            f"use fit.predict(activity={known.mean():.2f}) or --activity."
        )
    if others := [site for site in setting.data.landscape.sites if site not in names]:
        yield f"Animals that end in the other sites ({listing(others)}) are taken as lost, and none come from there."
