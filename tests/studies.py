"""Small studies, made in memory, that solve in milliseconds. Their records are simulated."""

import numpy as np
import pandas as pd
from shapely import box, union_all

import fem_diffusion as fd
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.study.design import Design

SITES = {"A": box(200, 200, 300, 300), "B": box(420, 220, 500, 300), "C": box(260, 420, 380, 500)}
VALUES = {"D": 8000.0, "mu": 0.12, "k": 0.15, "p": 0.45}
BY_HABITAT = {
    "D": {"meadow": 3000.0, "field": 9000.0, "wood": 5000.0},
    "mu": {"meadow": 0.08, "field": 0.2, "wood": 0.13},
    "k": {"meadow": 1.0, "field": 0.2, "wood": 0.07},
    "p": {"A": 0.5, "B": 0.35, "C": 0.4},
}


def small_habitats():
    """Meadows in a field, and a wood. Site C spans meadow and field."""
    meadow = union_all([SITES["A"], SITES["B"], box(260, 420, 340, 500)])
    wood = box(560, 0, 700, 700)
    return {"meadow": meadow, "field": box(0, 0, 700, 700) - meadow - wood, "wood": wood}


def small_records(animals=120, days=8, seed=1):
    """Captures and searches from a plain Markov chain among the sites: plausible, but not from the diffusion model."""
    rng, names = np.random.default_rng(seed), list(SITES)
    searches = [(day, site) for day in range(1, days + 1) for site in names if day == 1 or rng.random() < 0.8]
    rows = []
    for animal in range(animals):
        first, place = searches[rng.integers(len(searches) * 2 // 3)]
        sex = "female" if animal % 2 else "male"
        rows.append((f"a{animal:03}", first, place, sex))
        for day in range(first + 1, days + 1):
            if rng.random() < 0.2:
                break
            place = names[rng.integers(3)] if rng.random() < 0.2 else place
            if (day, place) in searches and rng.random() < 0.4:
                rows.append((f"a{animal:03}", day, place, sex))
    captures = pd.DataFrame(rows, columns=["individual", "time", "site", "sex"])
    return captures, pd.DataFrame(searches, columns=["time", "site"])


def small_study(animals=120, days=8, seed=1, **changes):
    """Three sites, three habitats, and a loose tolerance. `changes` replace arguments of `Study`."""
    captures, searches = small_records(animals, days, seed)
    arguments = {
        "habitats": small_habitats(),
        "sites": SITES,
        "captures": captures,
        "searches": searches,
        "landscape": {"covariates": {"cover": {"meadow": "patch", "field": "matrix", "wood": "matrix"}}},
        "models": {"edge": {"D": 8000, "k": "~ cover"}, "sexes": {"D": 8000, "k": "~ cover", "mu": "~ sex"}},
        "mesh": {"tolerance": 0.5},
    }
    return fd.Study(**(arguments | changes))


def likelihood_of(study, model, **options):
    """A model's likelihood on the study's starting mesh."""
    design = Design(study._data, model, "m")
    return Likelihood.of(design, Space(design.landscape, study._mesh, 2), **options)
