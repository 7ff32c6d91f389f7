"""The paths of single animals, from the random walk."""

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.kernels.walk import ALIVE
from fem_diffusion.readers.maps import systems
from fem_diffusion.simulate.walk import Habits, Walkers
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
        "habitat": np.array(list(landscape.habitats), dtype=object)[lattice.ground[*place.T] // landscape.ground.kinds],
        "site": np.array([*landscape.sites, None], dtype=object)[lattice.site[*place.T]],
        "fate": _FATES[fate],
    }
    return pd.DataFrame(columns).sort_values("individual", kind="stable", ignore_index=True)
