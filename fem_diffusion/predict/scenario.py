"""The same animal on two maps, and the change in a prediction between them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.predict.cohort import MOVEMENT, Cohort
from fem_diffusion.predict.setting import Setting
from fem_diffusion.predict.tabulation import Table
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parcels import Parcels
from fem_diffusion.study.rates import resolve

Fixed = Mapping[str, Mapping[str, float]]
"""By parameter, values for some habitats."""


def with_map(data: StudyData, landscape: Landscape) -> StudyData:
    """A study's settings and calendar on another map, with no captures, and no mesh of its own."""
    records = data.records
    numerics = data.numerics
    records = replace(records, captures=records.captures[:0], individuals=records.individuals[:0])
    numerics = replace(numerics, file=None, refine=numerics.refine or numerics.file is not None)
    return replace(data, landscape=landscape, records=records, numerics=numerics, source="The scenario")


def carry(setting: Setting, landscape: Landscape, fixed: Fixed, notes: list[str]) -> Setting:
    """A setting on another map, on which each habitat keeps its values, unless they are `fixed`.

    A new habitat takes a value that all the old ones share, and a site keeps its own factor on its habitat's values.
    The draws stay in order, and so pair with the old.
    """
    old = list(setting.data.landscape.habitats)
    new = list(landscape.habitats)
    own = {name: _own(name, fixed.get(name), landscape) for name in MOVEMENT}
    for name in MOVEMENT:
        if missing := [habitat for habitat in new if habitat not in old and habitat not in own[name]]:
            _check_shared(setting, name, missing[0])
            if name in ("D", "mu", "k") or setting.cohort.has(name):
                notes.append(f"In the new habitat {listing(missing)}, {name} is the same as in all the others.")
        remarks = ", whatever the rasters" * bool(landscape.ground.rasters)
        remarks += ", for every animal on every day" * (not setting.cohort.single)
        remarks += ", with no uncertainty" * bool(setting.draws)
        notes += [f"In '{habitat}', {name} is set to {value:g}{remarks}." for habitat, value in own[name].items()]

    before = setting.data.landscape
    ground = replace(landscape.ground, parcels=None)
    if before.ground.parcels is not None:
        ground = replace(
            ground, parcels=Parcels.of(list(landscape.habitats.values()), list(landscape.sites.values()), ())
        )
    landscape = replace(landscape, ground=ground)
    source = np.array([old.index(habitat) if habitat in old else 0 for habitat in new])
    habitat = landscape.habitat_of_class[:: ground.kinds]
    old_site = np.append(pd.Index(list(before.sites)).get_indexer(list(landscape.sites)), -1)
    old_parcel = before.ground.parcel_of(source[habitat], old_site[landscape.site_of_class[:: ground.kinds]])
    its_habitat = before.habitat_of_class[:: ground.kinds][old_parcel]

    def carried(cohort: Cohort) -> Cohort:
        rates = {}
        for name, array in cohort.rates.items():
            by_parcel = array.reshape(*array.shape[:2], -1, ground.kinds)  # the habitats outside the sites come first
            by_habitat = by_parcel[:, :, source]
            for fixed_habitat, value in own[name].items():
                by_habitat[:, :, new.index(fixed_habitat)] = value
            outside = by_parcel[:, :, its_habitat]
            quality = np.divide(by_parcel[:, :, old_parcel], outside, out=np.ones_like(outside), where=outside != 0)
            rates[name] = (by_habitat[:, :, habitat] * quality).reshape(*array.shape[:2], -1)
        return replace(cohort, rates=rates)

    data = with_map(setting.data, landscape)
    return replace(setting.changed(carried), data=data, mesh=starting_mesh(data))


def _check_shared(setting: Setting, name: str, habitat: str) -> None:
    """Refuse a new habitat that is given no value, if the old ones differ in theirs."""
    old = list(setting.data.landscape.habitats)
    for cohort in (setting.cohort, *setting.draws):
        known = cohort.rates[name].reshape(*cohort.rates[name].shape[:2], -1, setting.data.landscape.ground.kinds)
        known = known[:, :, : len(old)]
        if (np.ptp(known, axis=2) > 1e-9 * np.abs(known).max(axis=2)).any():
            raise InputError(
                f"The scenario's habitat '{habitat}' is new, and has no {name}. Give it one, as "
                f"{name}={{'{habitat}': VALUE}} in Python or --{name.replace('_', '-')} {habitat}=VALUE; or use a "
                f"habitat of the map. {suggest(habitat, old)}"
            )


def _own(parameter: str, given: object, landscape: Landscape) -> dict[str, float]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"The scenario's {parameter} is {given!r:.60}. Give it by habitat, as {{'HABITAT': VALUE}}.")
    own = {str(habitat): value for habitat, value in (given or {}).items()}
    if own:
        resolve(parameter, dict.fromkeys(landscape.habitats, 1.0) | own, landscape, "The scenario")
    return own


def common_sites(before: Setting, after: Setting) -> list[str]:
    """The default releases of a scenario."""
    sites = [site for site in before.data.landscape.sites if site in after.data.landscape.sites]
    if not sites:
        raise InputError("The two maps have no site in common. Name a point to release at.")
    return sites


def change(first: Table, second: Table) -> Table:
    """A prediction `before` and `after`, and its `change`, whose interval is from the differences of paired draws.

    A site or a habitat that one map lacks counts 0 on it.
    """
    first, second = (replace(one, keys=one.keys.drop(columns="area", errors="ignore")) for one in (first, second))
    keys = pd.concat([first.keys, second.keys]).drop_duplicates()
    keys = keys.iloc[np.argsort(pd.factorize(keys["site"])[0], kind="stable")]

    def aligned(table: Table, array: np.ndarray) -> np.ndarray:
        row = pd.MultiIndex.from_frame(table.keys).get_indexer(pd.MultiIndex.from_frame(keys))
        return (array[..., row, :] * (row >= 0)[:, None]).reshape(*array.shape[:-2], len(keys) * array.shape[-1])

    def paired(part: str) -> np.ndarray:
        before, after = (aligned(table, getattr(table, part)) for table in (first, second))
        difference = np.where(np.isclose(after, before, rtol=1e-10, atol=0), 0.0, after - before)  # mere rounding
        return np.stack([before, after, after + before if part == "error" else difference], axis=-1)

    quantities = pd.DataFrame({"quantity": first.quantities})
    return replace(
        first,
        keys=keys.reset_index(drop=True) if "quantity" in keys else keys.merge(quantities, how="cross"),
        quantities=("before", "after", "change"),
        estimate=paired("estimate"),
        error=paired("error"),
        draws=paired("draws"),
        accuracy={name: max(value, second.accuracy[name]) for name, value in first.accuracy.items()},
        warnings=tuple(dict.fromkeys(first.warnings + second.warnings)),
        landscapes=first.landscapes + second.landscapes,
        related={
            name: change(one, second.related[name]) for name, one in first.related.items() if name in second.related
        },
    )
