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
from fem_diffusion.study.parameters import to_link, to_natural
from fem_diffusion.study.rates import Values

MAX_ROWS = 5_000_000
_FATES = np.array(["alive", "died", "left the map"], dtype=object)


def check_size(count: int, days: float, step: float) -> None:
    """Refuse tracks that would fill the memory."""
    if count * (days / step + 1) > MAX_ROWS:
        raise InputError(f"The tracks could have over {MAX_ROWS:,} rows. Give a longer step, or fewer animals or days.")


def _follow(landscape: Landscape, habits: Habits, walkers: Walkers, days: float, step: float) -> pd.DataFrame:
    """Rows of `individual, time, x, y, habitat, site, fate`, every `step` at full activity and at the track's end."""
    count = len(walkers.place)
    lattice = walkers.lattice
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
    habitat = landscape.habitat_of_class[lattice.ground[*place.T]]
    columns = {
        "individual": animal + 1,
        "time": when,
        "x": x,
        "y": y,
        "habitat": np.array(list(landscape.habitats), dtype=object)[habitat],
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


def _habits(given: Given, values: Values, landscape: Landscape, animals: int, rng: np.random.Generator) -> Habits:
    """One row for all the animals; or with `(1 | individual)` one for each, with its own effects drawn afresh."""
    habits = Habits.alike(values)
    if isinstance(given, Values) or not given.design.animal_effects:
        return habits
    links = {name: to_link(name, own).repeat(animals, axis=0) for name, own in habits._asdict().items()}
    for effect in given.design.animal_effects:
        if effect.parameter in links:
            acts = ~given.design.predictors[effect.parameter].at_baseline(landscape.classes)
            links[effect.parameter] += effect.sd(given.theta) * rng.standard_normal((animals, 1)) * acts
    return Habits(**{name: to_natural(name, link) for name, link in links.items()})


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
    habits = _habits(given, values, landscape, animals, rng)
    lattice = Lattice.of(landscape, cell, habits.drift_length / 2)
    release_at_home = _releaser(data, lattice, release, rng)
    place = release_at_home(np.arange(animals))
    row = np.arange(animals) % len(habits.D)
    walkers = Walkers(lattice, place, row, home_range, rng, release_at_home)
    return _follow(landscape, habits, walkers, days, step), assumed + lattice.warnings + inherited(given)
