"""The paths of single animals, from the random walk."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.batch import whole
from fem_diffusion.errors import InputError
from fem_diffusion.inference.parameter_values import Given, one_animal
from fem_diffusion.kernels.walk import ALIVE
from fem_diffusion.predict.releases import releases_of
from fem_diffusion.readers.maps import systems
from fem_diffusion.simulate.inputs import check_positive, generator, inherited, landscape_for
from fem_diffusion.simulate.lattice import Lattice
from fem_diffusion.simulate.walk import Habits, Walkers
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.rates import Values

MAX_ROWS = 5_000_000
_FATES = np.array(["alive", "died", "left the map"], dtype=object)


def check_size(count: int, days: float, step: float) -> None:
    """Refuse tracks that would fill the memory."""
    if count * (days / step + 1) > MAX_ROWS:
        raise InputError(f"The tracks could have over {MAX_ROWS:,} rows. Give a longer step, or fewer animals or days.")


def follow_walkers(landscape: Landscape, values: Values, walkers: Walkers, days: float, step: float) -> pd.DataFrame:
    """Rows of `individual, time, x, y, habitat, site, fate`, every `step` at full activity and at the track's end."""
    count = len(walkers.place)
    lattice = walkers.lattice
    habits = Habits.alike(values)
    walkers.check(habits, days)
    times = np.append(step * np.arange(max(1, np.ceil(days / step - 1e-9))), days)
    rows = [(np.arange(count), np.zeros(count), walkers.place.copy(), walkers.fate.copy())]
    for time, length in zip(times[1:], np.diff(times), strict=True):
        alive = walkers.fate == ALIVE
        if not alive.any():
            break
        walkers.advance(alive, habits, length)
        when = np.where(walkers.fate == ALIVE, time, walkers.lived)
        rows.append((np.flatnonzero(alive), when[alive], walkers.place[alive], walkers.fate[alive]))
    animal, when, place, fate = map(np.concatenate, zip(*rows, strict=True))
    x, y = systems.move(lattice.centres(place), landscape.crs, landscape.user_crs).T
    columns = {
        "individual": animal + 1,
        "time": when,
        "x": x,
        "y": y,
        "habitat": np.array(list(landscape.habitats), dtype=object)[
            landscape.habitat_of_class[lattice.ground[*place.T]]
        ],
        "site": np.array([*landscape.sites, None], dtype=object)[lattice.site[*place.T]],
        "fate": _FATES[fate],
    }
    return pd.DataFrame(columns).sort_values("individual", kind="stable", ignore_index=True)


def _releaser(
    data: StudyData, lattice: Lattice, release: object, rng: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """From some animals to the cells where they begin, or begin again: anywhere in a site, or at a point."""
    starts = releases_of(data, release)
    if len(starts) != 1:
        raise InputError(f"Tracks start from one release, not {len(starts)}. Name one site, or one point (x, y).")
    if starts[0].point is None:
        return lambda animals: lattice.in_sites(np.full(len(animals), starts[0].site), rng)
    cell = lattice.nearest(np.reshape(starts[0].point, (1, 2)))
    return lambda animals: np.tile(cell, (len(animals), 1))


def simulate_tracks(
    data: StudyData,
    given: Given,
    *,
    release: object,
    days: float,
    animals: int,
    step: float,
    seed: int,
    cell: float | None,
    home_range: float | None,
    where: Mapping[str, Any] | None,
) -> tuple[pd.DataFrame, list[str]]:
    """See `Study.tracks`. Also gives any warnings."""
    rng = generator(seed)
    check_positive(days=days, step=step, cell=cell, home_range=home_range)
    given, where, assumed = one_animal(given, where)
    if where and isinstance(given, Values):
        raise InputError("`where` chooses among a fit's covariates, but plain values have none. Leave it out.")
    values = given if isinstance(given, Values) else given.design.values(given.theta, where, data)
    check_size(whole("animals", animals, 1), days, step)
    landscape = landscape_for(data, given)
    lattice = Lattice.of(landscape, cell, Habits.alike(values).drift_length / 2)
    release_at_home = _releaser(data, lattice, release, rng)
    walkers = Walkers(lattice, release_at_home(np.arange(animals)), np.zeros(animals), home_range, rng, release_at_home)
    return follow_walkers(landscape, values, walkers, days, step), assumed + lattice.warnings + inherited(given)
