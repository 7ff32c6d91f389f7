"""Every verb with every design and every term, pairwise: each gives an answer or is refused, and none a traceback."""

from itertools import product

import pytest
from tiny_studies import DESIGNS, TERMS, VERBS, try_all, verbs_for

from fem_diffusion.abundance import counting
from fem_diffusion.design import information
from fem_diffusion.diagnose import search
from fem_diffusion.inference import posterior
from fem_diffusion.inference.surrogate import growth
from fem_diffusion.report import pictures, sections

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
REFUSED = {
    ("batches", "edges"): ["abundance"],
    ("batches", "trait"): ["abundance"],
    ("joint", "season"): ["fit"],
    ("joint", "raster"): ["fit"],
    ("joint", "homing"): ["suggest"],
    ("joint", "drift"): ["suggest"],
}


@pytest.fixture
def few_repeats(monkeypatch):
    """Every step still runs, but with fewer draws and pixels: other tests check the precision that more would give."""
    monkeypatch.setattr(growth, "ROUNDS", 0)
    monkeypatch.setattr(posterior, "_PILOT_DRAWS", 16)
    monkeypatch.setattr(posterior, "_PILOT_TUNE", 10)
    monkeypatch.setattr(counting, "DRAWS", 60)
    monkeypatch.setattr(information, "_MOST_STUDIES", 2)
    monkeypatch.setattr(search, "SIMULATIONS", 99)
    monkeypatch.setattr(sections, "SIMULATIONS", 99)
    monkeypatch.setattr(pictures, "_DOTS", 40)
    monkeypatch.setattr(pictures, "_CELLS", 30)


def test_every_pair_is_tried():
    triples = [(design, term, verb) for design, term in product(DESIGNS, TERMS) for verb in verbs_for(design, term)]
    assert {(design, verb) for design, _, verb in triples} == set(product(DESIGNS, VERBS))
    assert {(term, verb) for _, term, verb in triples} == set(product(TERMS, VERBS))


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("design", DESIGNS)
def test_a_design_with_a_term(design, term, tmp_path, few_repeats):
    assert try_all(design, term, tmp_path) == REFUSED.get((design, term), [])
