"""Animals that walk on a lattice with a bias at edges: a simulator that shares nothing with the finite elements."""

import numpy as np
import pandas as pd
from scipy.special import expit

from fem_diffusion.errors import InputError
from fem_diffusion.kernels.walk import ALIVE, walk
from fem_diffusion.predict.simulate import first_captures, release_share, with_recaptures
from fem_diffusion.predict.walk_lattice import Lattice
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates

MAX_JUMPS = 2e11
"""About an hour's work."""
_JUMPS_AT_ONCE = 5e7
"""The kernel returns about once a second, so that it can be interrupted."""


class Walkers:
    """Animals on a lattice. With a `home_range` in metres, each is drawn back towards its first place.

    On uniform ground its position then settles to a normal distribution with that standard deviation in x and y.
    """

    def __init__(
        self, lattice: Lattice, place: np.ndarray, group: np.ndarray, home_range: float | None, rng: np.random.Generator
    ) -> None:
        if home_range is not None and home_range < 3 * lattice.cell:
            raise InputError(
                f"A home range of {home_range:g} m is under three cells of {lattice.cell:g} m. Give a smaller `cell`."
            )
        self.lattice, self.group, self.rng = lattice, group.astype(np.int64), rng
        self.home, self.place = place.astype(np.int64), place.astype(np.int64)
        self.fate, self.lived = np.full(len(place), ALIVE), np.zeros(len(place))
        self._pull = 0.0 if home_range is None else (lattice.cell / home_range) ** 2 / 2

    def check_work(self, D: float, mu: float, length: float) -> None:
        """Refuse a walk that would take hours, given the greatest D and the least mu."""
        jumps = 4 * D / self.lattice.cell**2 * len(self.place) * length / max(1, mu * length)
        if jumps > MAX_JUMPS:
            raise InputError(
                f"The walk would take about {jumps:.1g} jumps of {self.lattice.cell:g} m. Give a larger `cell`, or "
                "fewer animals."
            )

    def advance(self, chosen: np.ndarray, D: np.ndarray, mu: np.ndarray, k: np.ndarray, length: float) -> None:
        """Move the living among the `chosen`. The parameters are (groups, habitats), and D includes the activity."""
        animals = np.flatnonzero(chosen & (self.fate == ALIVE))
        hop, k, mu = (np.array(array, float, order="C") for array in (D / self.lattice.cell**2, k, mu))
        size = max(1, int(_JUMPS_AT_ONCE / (4 * hop.max() * length + 1)))
        state = (self.group, self.home, self.place, self.fate, self.lived, self.rng)
        for start in range(0, len(animals), size):
            walk(self.lattice.ground, hop, k, mu, self._pull, float(length), animals[start : start + size], *state)


def walk_study(
    data: StudyData,
    layout: Layout,
    rates: Rates,
    lattice: Lattice,
    rng: np.random.Generator,
    home_range: float | None = None,
) -> StudyData:
    """The study with the recaptures of walking animals. As in the model, each release is anywhere in its site."""
    timeline, first, share = layout.timeline, first_captures(data.records), release_share(data.records)
    sites, spans = pd.Index(list(data.landscape.sites)), timeline.spans
    walkers = Walkers(lattice, lattice.in_sites(sites.get_indexer(first["site"]), rng), layout.group, home_range, rng)
    D, mu, k = np.exp(rates.D), np.exp(rates.mu), np.exp(rates.k)
    walkers.check_work(D.max(), mu.min(), spans.length.sum())
    found = 1 - expit(-rates.p) ** timeline.effort
    marked, free, caught = first["time"].to_numpy(float), first["released"].to_numpy(bool).copy(), []
    instants = np.searchsorted(timeline.instants, spans.start, side="right")
    for span, (start, instant) in enumerate(zip(spans.start, instants, strict=True)):
        out = free & (marked <= start)
        walkers.advance(out, D[:, span] * spans.activity[span], mu[:, span], k[:, span], spans.length[span])
        if span + 1 < len(instants) and instants[span + 1] == instant:
            continue
        search_of = np.full(len(sites) + 1, -1)
        now = np.flatnonzero(timeline.search_instant == instant)
        search_of[timeline.search_site[now]] = now
        search = search_of[lattice.site[*walkers.place.T]]
        animal = np.flatnonzero(out & (walkers.fate == ALIVE) & (search >= 0))
        animal = animal[rng.random(len(animal)) < found[layout.group[animal], search[animal]]]
        free[animal] = rng.random(len(animal)) < share
        walkers.place[animal] = lattice.in_sites(timeline.search_site[search[animal]], rng)
        caught.append(np.array([animal, search[animal], free[animal]]))
    return with_recaptures(data, timeline, caught)
