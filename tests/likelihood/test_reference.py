"""The public updater of Eq. 4–5."""

import numpy as np
import pandas as pd
import pytest
from shapely import box

import fem_diffusion as fd

D, MU, P = 900.0, 0.2, 0.6


@pytest.fixture(scope="module")
def field():
    """One animal in a uniform field, with one search after two days."""
    return fd.Study(
        habitats={"field": box(-600, -600, 600, 600)},
        sites={"A": box(-20, -20, 20, 20), "B": box(40, -30, 100, 30)},
        captures=pd.DataFrame({"individual": ["a"], "time": [0], "site": ["A"]}),
        searches=pd.DataFrame({"time": [0, 2], "site": ["A", "B"]}),
    )


def gaussian_share(low, high, start):
    from scipy.stats import norm

    return np.diff(norm.cdf([[low], [high]], start, np.sqrt(4 * D)), axis=0).mean()


@pytest.mark.parametrize("release", [(10.0, 5.0), box(-50, 0, 30, 10), "A"])
def test_a_release_at_a_point_or_in_an_area_spreads_as_gaussians(field, release):
    shape = field.sites["A"] if release == "A" else release
    west, south, east, north = (*shape, *shape) if isinstance(shape, tuple) else shape.bounds
    grid = (np.arange(200) + 0.5) / 200
    exact = gaussian_share(40, 100, west + grid * (east - west)) * gaussian_share(
        -30, 30, south + grid * (north - south)
    )
    (visit,) = field.follow(release=release, D=D, mu=MU, p=P).visits
    assert visit.before.alive == pytest.approx(np.exp(-2 * MU))
    assert visit.before.sites["B"] == pytest.approx(exact * np.exp(-2 * MU), rel=2e-3)


def test_a_fruitless_search_updates_the_density_by_equations_4_and_5(field):
    (visit,) = field.follow("a", D=D, mu=MU, p=P).visits
    missed = 1 - P * visit.before.sites["B"]
    x, y = [70.0, -70.0], [0.0, 0.0]
    assert (visit.seen, visit.probability) == (False, pytest.approx(missed))
    assert visit.after.density(x, y) == pytest.approx(visit.before.density(x, y) * [1 - P, 1] / missed)
    assert visit.after.alive == pytest.approx((visit.before.alive - (1 - missed)) / missed)
    assert np.isnan(visit.after.density(900, 0))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"individual": "b"}, "no animal 'b'"),
        ({"release": "Z"}, "no site 'Z'"),
        ({"release": (900, 0)}, "not wholly on the map"),
        ({"release": "A", "time": 7}, "outside the study"),
        ({}, "Name an individual"),
    ],
)
def test_a_bad_release_is_refused(field, arguments, words):
    with pytest.raises(fd.InputError, match=words):
        field.follow(D=D, mu=MU, p=P, **arguments)
