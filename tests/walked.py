"""Whole lives of animals that walk on a lattice, to hold predictions against."""

from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.walk import ALIVE
from fem_diffusion.simulate.lattice import Lattice
from fem_diffusion.simulate.walk import Walkers

STEPS = 4
"""Looks at the animals in a day."""


class Lives(NamedTuple):
    lifetime: np.ndarray
    last_site: np.ndarray
    distance: np.ndarray
    """From the natal site's centroid to the place of death."""
    days: np.ndarray
    """(animals, sites + 1): the last column is the time outside all sites."""


def walk_lives(landscape, natal, group, habits_on, cell, seed=1, activity_on=lambda day: 1.0):
    """Of animals born in the site `natal`. `habits_on(day)` gives the `Habits` of each group."""
    rng = np.random.default_rng(seed)
    lattice = Lattice.of(landscape, cell)
    site = np.full(len(group), list(landscape.sites).index(natal))
    place = lattice.in_sites(site, rng)
    walkers = Walkers(lattice, place, group, None, rng, lambda animals: lattice.in_sites(site[animals], rng))
    days = np.zeros((len(group), len(landscape.sites) + 1))
    for step in range(1000 * STEPS):
        # A look at a random moment of each step gives the time in each site without bias.
        moment = (step * 0.618034) % 1
        habits = habits_on(step // STEPS)
        walkers.advance(np.ones(len(group), bool), habits, moment / STEPS, activity_on(step // STEPS))
        alive = np.flatnonzero(walkers.fate == ALIVE)
        days[alive, lattice.site[*walkers.place[alive].T]] += 1 / STEPS
        walkers.advance(np.ones(len(group), bool), habits, (1 - moment) / STEPS, activity_on(step // STEPS))
        if not len(alive):
            break
    distance = np.linalg.norm(lattice.centres(walkers.place) - landscape.sites[natal].centroid.coords[0], axis=1)
    return Lives(walkers.lived, lattice.site[*walkers.place.T], distance, days)


def agrees(predicted, sample, slack=0.015):
    """Whether a prediction is within four standard errors of a sample's mean, with some `slack` for the lattice."""
    return abs(predicted - sample.mean()) <= 4 * sample.std() / np.sqrt(len(sample)) + slack * abs(predicted)
