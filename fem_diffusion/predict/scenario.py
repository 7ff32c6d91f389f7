"""The same animal on two maps, and the change in a prediction between them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.predict.setting import MOVEMENT, Setting
from fem_diffusion.predict.tabulation import Table
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import DRIFT
from fem_diffusion.study.rates import Values, resolve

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

    A new habitat takes a value that all the old ones share. The draws stay in order, and so pair with the old.
    """
    old = list(setting.data.landscape.habitats)
    new = list(landscape.habitats)
    columns = {}
    for name in MOVEMENT:
        known = np.array([getattr(values, name) for values in (setting.values, *setting.draws)])
        known = known.reshape(len(known), len(old), -1)  # by the rasters' levels in each habitat
        own = _own(name, fixed.get(name), landscape)
        missing = [habitat for habitat in new if habitat not in old and habitat not in own]
        if missing and (np.ptp(known, axis=1) > 1e-9 * np.abs(known).max(axis=1)).any():
            flag = name.replace("_", "-")
            raise InputError(
                f"The scenario's habitat '{missing[0]}' is new, and has no {name}. Give it one, as "
                f"{name}={{'{missing[0]}': VALUE}} in Python or --{flag} {missing[0]}=VALUE; or use a habitat of the "
                f"map. {suggest(missing[0], old)}"
            )
        if missing and (known.any() or name not in DRIFT):
            notes.append(f"In the new habitat {listing(missing)}, {name} is the same as in all the others.")
        carried = known[:, [old.index(habitat) if habitat in old else 0 for habitat in new]]
        for habitat, value in own.items():
            carried[:, new.index(habitat)] = value
            remarks = ", whatever the rasters" * bool(landscape.ground.rasters) + ", with no uncertainty" * bool(
                setting.draws
            )
            notes.append(f"In '{habitat}', {name} is set to {value:g}{remarks}.")
        columns[name] = carried.reshape(len(carried), -1)
    p = np.full(len(landscape.sites), np.nan)
    data = with_map(setting.data, landscape)
    values, *draws = (
        Values(p=p, **{name: rows[i] for name, rows in columns.items()}) for i in range(1 + len(setting.draws))
    )
    return Setting(data, starting_mesh(data), values, tuple(draws), setting.warnings)


def _own(parameter: str, given: object, landscape: Landscape) -> dict[str, float]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"The scenario's {parameter} is {given!r:.60}. Give it by habitat, as {{'HABITAT': VALUE}}.")
    own = {str(habitat): value for habitat, value in (given or {}).items()}
    resolve(parameter, dict.fromkeys(landscape.habitats, 1.0) | own, landscape, "The scenario")
    return own


def change(before: Setting, after: Setting, predict: Callable[..., Table], release: Any = None) -> Table:
    """A prediction `before` and `after`, and its `change`, whose interval is from the differences of paired draws.

    By default the releases are the sites of both maps. A site or a habitat that one map lacks counts 0 on it.
    """
    if release is None:
        release = [site for site in before.data.landscape.sites if site in after.data.landscape.sites]
        if not release:
            raise InputError("The two maps have no site in common. Name a point to release at.")
    first = predict(before, release=release)
    second = predict(after, release=release)
    keys = pd.concat([first.keys, second.keys]).drop_duplicates()
    keys = keys.iloc[np.argsort(pd.factorize(keys["site"])[0], kind="stable")]

    def paired(part: str) -> np.ndarray:
        arrays = []
        for table in (first, second):
            row = pd.MultiIndex.from_frame(table.keys).get_indexer(pd.MultiIndex.from_frame(keys))
            array = getattr(table, part)
            arrays.append(
                (array[..., row, :] * (row >= 0)[:, None]).reshape(*array.shape[:-2], len(keys) * array.shape[-1])
            )
        return np.stack([*arrays, arrays[1] + arrays[0] * (1 if part == "error" else -1)], axis=-1)

    return replace(
        first,
        keys=keys.merge(pd.DataFrame({"quantity": first.quantities}), how="cross"),
        quantities=("before", "after", "change"),
        estimate=paired("estimate"),
        error=paired("error"),
        draws=paired("draws"),
        accuracy={name: max(value, second.accuracy[name]) for name, value in first.accuracy.items()},
        warnings=tuple(dict.fromkeys(first.warnings + second.warnings)),
    )
