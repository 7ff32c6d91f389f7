"""The sites as a network of patches: who leaves each, who arrives, and what the network loses without it.

Animals are born in the patches in proportion to their area. A diffusing animal crosses an edge without number, so an
*emigrant* is one that ends its life outside its natal patch.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import PRECISE
from fem_diffusion.geometry.planar import HECTARE
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.predict.following import Follower, by_piece
from fem_diffusion.predict.occupancy import FLOOR, by_site, keys_of
from fem_diffusion.predict.refinement import LIFETIME, Comparison, adjoint_weights, indicators, worst
from fem_diffusion.predict.releases import Release, releases_of
from fem_diffusion.predict.setting import Setting
from fem_diffusion.predict.tabulation import Table, tabulate
from fem_diffusion.progress import stage
from fem_diffusion.threads import thread_map

BORN = 100
"""Counts are for so many animals born in the whole network."""
_MEASURES = {
    "emigration": 1.0,
    "settled": 1.0,
    "immigrants": BORN,
    "lifetime": np.inf,
    "natal": np.inf,
    "connectivity": np.inf,
    "use": np.inf,
    "daily_emigration": 1.0,
}
"""What is computed for each patch, with its greatest possible value. The last needs a step in time of its own."""
_SMALL = 0.2
"""The share of a measure's mean over the patches below which its error is judged as if it were that large."""
_VARIED = 2.0
"""The ratio of the greatest to the least area that gives a scaling with area any meaning."""


@dataclass(frozen=True, eq=False)
class _Question:
    releases: Sequence[Release]
    births: np.ndarray
    """Each patch's share."""
    daily: bool
    times = LIFETIME

    def _amounts(self, follower: Follower, cohort: Cohort) -> list[np.ndarray]:
        """Each is (patches, pieces): the time spent, the deaths, and the whereabouts after a day in which none die."""
        amounts = list(follower.totals(cohort, np.inf))
        if self.daily:
            kinds = [cohort.lifelong(kind) for kind in range(len(cohort.shares))]
            immortal = Cohort.of(*kinds, shares=cohort.shares.tolist()).scaled(mu=0)
            amounts.append(follower.at(immortal, np.ones(1))[:, 0])
        return amounts

    def _measures(self, amounts: list[np.ndarray], space: Space) -> np.ndarray:
        spent, died, *after_a_day = (by_site(one, space.pieces) for one in amounts)
        elsewhere = 1 - np.eye(len(self.births))
        columns = [
            1 - died.diagonal(),
            (died * elsewhere).sum(axis=1),
            BORN * self.births @ (died * elsewhere),
            amounts[0].sum(axis=1),
            spent.diagonal(),
            (spent * elsewhere).sum(axis=1),
            BORN * self.births @ spent,
            *(1 - one.diagonal() for one in after_a_day),
        ]
        return np.column_stack(columns)

    def on(self, space: Space, pairs: int) -> Callable[[Cohort], np.ndarray]:
        follower = Follower(space, self.releases, by_piece(space), pairs)
        return lambda cohort: self._measures(self._amounts(follower, cohort), space)

    def compare(self, plain: Space, richer: Space, cohort: Cohort) -> Comparison:
        coarse = self._amounts(Follower(plain, self.releases, by_piece(plain), PRECISE), cohort)
        better = self._amounts(Follower(richer, self.releases, by_piece(richer), PRECISE), cohort)
        rough = self._measures(coarse, plain)
        fine = self._measures(better, richer)
        floor = np.maximum(_SMALL * fine.mean(axis=0), FLOOR)
        lifelong = worst(rough[:, :7], fine[:, :7], floor[:7])
        difference = worst(rough, fine, floor)

        def parts() -> np.ndarray:
            layer, time = (0, np.inf) if lifelong == difference else (2, 1.0)
            weights = adjoint_weights(coarse[layer], better[layer], 0.1 * better[layer].sum(axis=1, keepdims=True))
            return indicators(
                richer,
                cohort,
                self.releases,
                time,
                lambda motion, batch: richer.loads.T @ (weights[batch] * motion.k).T,
            )

        return Comparison(rough, fine, difference, parts)


def _measured(setting: Setting, *, daily: bool) -> tuple[Table, Space, np.ndarray]:
    """The table of `_MEASURES`, the space that served, and each patch's area."""
    releases = releases_of(setting.data)
    areas = shapely.area(list(setting.data.landscape.sites.values()))
    names = tuple(_MEASURES)[: None if daily else -1]
    most = np.array([_MEASURES[name] for name in names])
    question = _Question(releases, areas / areas.sum(), daily)
    labels = {"kind": "patches", "title": "The patches"}
    return *tabulate(setting, question, keys=keys_of(releases), quantities=names, most=most, **labels), areas


def _named(numbers: np.ndarray) -> dict[str, np.ndarray]:
    """(..., patches, measures) by the measures' names."""
    return dict(zip(_MEASURES, np.moveaxis(numbers, -1, 0), strict=False))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.asarray(np.clip(top / np.maximum(bottom, 1e-12), 0, 1))


def _overall(table: Table, areas: np.ndarray) -> Table:
    """A few numbers for the whole population."""
    births = areas / areas.sum()
    unit = table.unit

    def numbers(by_patch: np.ndarray) -> np.ndarray:
        mean = {name: column @ births for name, column in _named(by_patch).items()}
        in_patches = mean["natal"] + mean["connectivity"]
        survival = _ratio(mean["settled"], mean["emigration"])
        rows = [mean["lifetime"], in_patches, mean["connectivity"], mean["emigration"], mean["settled"], survival]
        return np.stack([*rows, np.full_like(in_patches, areas.sum() / HECTARE)], axis=-1)[..., None]

    meanings = {
        "lifetime": f"{unit}s lived on the map",
        "in_patches": f"{unit}s spent in patches",
        "connectivity": f"{unit}s spent in other patches than the natal one",
        "emigration": "the share that end their lives outside the natal patch",
        "settled": "the share that end them in another patch",
        "migration_survival": "the same as a share of the emigrants",
        "area": "the patches' hectares, in proportion to which animals are born",
    }
    return table.derived(
        numbers,
        kind="summary",
        title="The mean animal born in the patches",
        keys=pd.DataFrame({"site": "all", "quantity": list(meanings)}),
        quantities=("value",),
        remarks=tuple(f"{name}: {meaning}" for name, meaning in meanings.items()),
    )


def summary(setting: Setting) -> Table:
    """A few numbers for the whole population, with each patch's immigrants and use, from which it is mapped."""
    table, _, areas = _measured(setting, daily=False)
    names = ("emigration", "immigrants", "use")
    sites = table.derived(lambda numbers: np.stack([_named(numbers)[name] for name in names], -1), quantities=names)
    return replace(_overall(table, areas), related={"sites": sites})


def _surroundings(space: Space) -> np.ndarray:
    """For each site, the commonest class of the ground that touches it outside all sites; -1 if there is none."""
    mesh = space.mesh
    triangle = np.arange(len(mesh)).repeat(3)
    corners = sparse.csr_array((np.ones(len(triangle)), (triangle, mesh.triangles.ravel())))
    found = []
    for site in range(len(space.landscape.sites)):
        touching = (corners @ ((mesh.site == site) @ corners) > 0) & (mesh.site < 0)
        ground = space.pieces.habitat[space.piece[touching]]
        found.append(np.bincount(ground, np.sqrt(mesh.areas[touching])).argmax() if len(ground) else -1)
    return np.array(found)


def _kept_without(space: Space, cohort: Cohort, births: np.ndarray) -> np.ndarray:
    """For each patch: the time that the other patches' natives gain in those, if its ground becomes that round it."""
    pieces = space.pieces
    everyone = [Release(name, site) for site, name in enumerate(space.landscape.sites)]
    surroundings = _surroundings(space)

    def in_other_patches(space: Space, lost: int) -> float:
        others = births * (np.arange(len(births)) != lost)
        homing = cohort.has("homing")  # without homes to keep apart, one column serves all
        releases = everyone if homing else [Release("all", -1, shares=others)]
        spent = Follower(space, releases, by_piece(space)).totals(cohort, np.inf).spent
        return float((others if homing else np.ones(1)) @ spent @ ((pieces.site >= 0) & (pieces.site != lost)))

    def alike(site: int) -> bool:
        own = pieces.habitat[pieces.site == site]
        return all((array[..., own] == array[..., [surroundings[site]]]).all() for array in cohort.rates.values())

    changed = [site for site in range(len(births)) if surroundings[site] >= 0 and not alike(site)]
    gains = np.zeros(len(births))
    if not changed or len(births) == 1:
        return gains
    before = by_site(Follower(space, everyone, by_piece(space)).totals(cohort, np.inf).spent, pieces) * births[:, None]
    with stage("Taking each patch away", len(changed)) as step:

        def gain(site: int) -> float:
            without = copy(space)
            without.pieces = pieces._replace(habitat=np.where(pieces.site == site, surroundings[site], pieces.habitat))
            after = in_other_patches(without, site)
            step()
            return after - float(np.delete(np.delete(before, site, axis=0), site, axis=1).sum())

        gains[changed] = thread_map(gain, changed)
    return BORN * gains


def _scaling(table: Table, areas: np.ndarray) -> dict[str, Table]:
    """The Virtual Migration model's exponents, as slopes on the log of the area."""
    logs = np.log(areas)
    lowest = min(_named(table.estimate)[name].min() for name in ("daily_emigration", "immigrants"))
    if len(areas) < 3 or np.ptp(logs) < np.log(_VARIED) or lowest < 1e-6:
        return {}
    slope = (logs - logs.mean()) / ((logs - logs.mean()) ** 2).sum()

    def exponents(numbers: np.ndarray) -> np.ndarray:
        columns = (np.maximum(_named(numbers)[name], 1e-12) for name in ("daily_emigration", "immigrants"))
        return np.stack([np.log(column) @ slope for column in columns], axis=-1)[..., None]

    keys = pd.DataFrame({"site": "all", "quantity": ["zeta_em", "zeta_im"]})
    title = "The powers of a patch's area that daily_emigration and immigrants follow"
    return {"scaling": table.derived(exponents, title=title, keys=keys, quantities=("value",))}


def patches(setting: Setting) -> Table:
    """A row for each patch."""
    table, space, areas = _measured(setting, daily=True)
    births = areas / areas.sum()
    unit = table.unit

    def direct_loss(named: dict[str, np.ndarray]) -> np.ndarray:
        """All the time spent in the patch, and that which its natives spend in the others."""
        return np.asarray(named["use"] + BORN * births * named["connectivity"])

    # Each draw would need a solve for each patch, so the draws keep the estimates' ratio of the whole loss to this.
    made_good = _kept_without(space, setting.cohort, births) / np.maximum(direct_loss(_named(table.estimate)), 1e-300)
    meanings = {
        "daily_emigration": f"the chance that an animal in the patch is outside it one {unit} later, if it lives",
        "emigration": "the chance that one born there ends its life outside it",
        "migration_survival": "the share of those emigrants that end it in another patch",
        "emigrants": f"their number, of {BORN} born in the whole network",
        "immigrants": f"the number of those {BORN} that were born elsewhere and end their lives here",
        "connectivity": f"the {unit}s that one born there spends in other patches",
        "loss": f"the share of all {unit}s spent in patches that is lost if it becomes like the ground round it",
    }

    def columns(numbers: np.ndarray) -> np.ndarray:
        named = _named(numbers)
        named["migration_survival"] = _ratio(named["settled"], named["emigration"])
        named["emigrants"] = BORN * births * named["emigration"]
        named["loss"] = direct_loss(named) * (1 - made_good) / named["use"].sum(axis=-1, keepdims=True)
        return np.stack([named[name] for name in meanings], axis=-1)

    return table.derived(
        columns,
        keys=table.keys.assign(area=(areas / HECTARE).round(6)),
        quantities=tuple(meanings),
        remarks=("area: in hectares", *(f"{name}: {meaning}" for name, meaning in meanings.items())),
        related={"overall": _overall(table, areas), **_scaling(table, areas)},
    )
