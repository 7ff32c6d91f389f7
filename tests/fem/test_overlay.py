"""Sites that are laid over a mesh, against closed forms and against a mesh that follows them."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from grids import square_space
from studies import BY_HABITAT, small_study

from fem_diffusion.fem.space import Space
from fem_diffusion.mesh import start

FRAME = shapely.box(0.13, 0.21, 0.77, 0.58) - shapely.box(0.2, 0.3, 0.31, 0.45)
"""It has a hole, and lies in both habitats."""
CRUMB = shapely.box(0.61, 0.81, 0.6101, 0.8102)


def overlaid(cells, **options):
    plain = square_space(cells)
    landscape = replace(plain.landscape, sites={"frame": FRAME, "crumb": CRUMB})
    return Space(landscape, replace(plain.mesh, site=np.full(len(plain.mesh), -1)), **options)


def integral(i, j, west, south, east, north):
    """Of xⁱ yʲ over a box."""
    return (east ** (i + 1) - west ** (i + 1)) * (north ** (j + 1) - south ** (j + 1)) / ((i + 1) * (j + 1))


@pytest.mark.parametrize(("cells", "enriched"), [(2, False), (6, False), (4, True)])
def test_the_elements_are_integrated_exactly_over_each_site(cells, enriched):
    space = overlaid(cells, enriched=enriched)
    assert space.pieces.site.tolist() == [-1, -1, 0, 0, 1]
    points = np.random.default_rng(0).random((40 * cells**2, 2))
    x, y = points.T
    w = np.linalg.lstsq(space.probe(points)[0].toarray(), x * y, rcond=None)[0]

    def square_over(site):
        return w @ space.matrix(1.0 * (space.pieces.site == site)) @ w

    frame = integral(2, 2, *FRAME.bounds) - integral(2, 2, 0.2, 0.3, 0.31, 0.45)
    assert square_over(0) == pytest.approx(frame, rel=1e-9)
    assert square_over(1) == pytest.approx(integral(2, 2, *CRUMB.bounds), rel=1e-6)
    assert square_over(-1) + square_over(0) + square_over(1) == pytest.approx(1 / 9)
    ones = np.ones(len(space.pieces.area))
    assert w @ space.matrix(0 * ones, ones) @ w == pytest.approx(2 / 3)
    assert space.pieces.site[space.probe(np.array([[0.15, 0.4], [0.25, 0.4]]))[1]].tolist() == [0, -1]


def test_a_study_gives_the_same_answers_on_either_kind_of_mesh(monkeypatch, tmp_path):
    values = BY_HABITAT | {"drift_x": 10}
    following = small_study(mesh={})
    expected = following.evaluate(values)
    days = following.predict(BY_HABITAT).occupancy(5).table["natal"]

    monkeypatch.setattr(start, "_MANY_SITES", 0)
    monkeypatch.setattr(start, "_SAVING", 0)
    study = small_study(mesh={})
    found = study.evaluate(values)
    assert study._evaluator.space.overlaid
    assert found["loglik"] == pytest.approx(expected["loglik"], abs=0.05)
    for ours, theirs in zip(found["segments"], expected["segments"], strict=True):
        assert ours["probability"] == pytest.approx(theirs["probability"], rel=0.02)

    # What needs the sites' outlines in the mesh gets them.
    factors = BY_HABITAT | {"site_factors": {"k": {"A": 3}}}
    assert study.loglik(factors) == pytest.approx(following.loglik(factors), abs=0.05)
    study.save_mesh(tmp_path / "mesh.h5")
    saved = study.with_mesh(file=str(tmp_path / "mesh.h5"))
    assert saved._evaluator.space.overlaid
    assert study.predict(BY_HABITAT).occupancy(5).table["natal"].tolist() == pytest.approx(days.tolist(), rel=0.01)
