"""Every verb with every design and every term, pairwise: each gives an answer or is refused, and none a traceback."""

from itertools import product

import pytest
from tiny_studies import DESIGNS, TERMS, VERBS, try_all, verbs_for

from fem_diffusion.inference import posterior
from fem_diffusion.inference.surrogate import growth

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
REFUSED = {
    ("batches", "edges"): ["abundance"],
    ("batches", "trait"): ["abundance"],
    ("joint", "season"): ["fit"],
    ("joint", "raster"): ["fit"],
    ("joint", "homing"): ["suggest"],
    ("joint", "drift"): ["suggest"],
}


def test_every_pair_is_tried():
    triples = [(design, term, verb) for design, term in product(DESIGNS, TERMS) for verb in verbs_for(design, term)]
    assert {(design, verb) for design, _, verb in triples} == set(product(DESIGNS, VERBS))
    assert {(term, verb) for _, term, verb in triples} == set(product(TERMS, VERBS))


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("design", DESIGNS)
def test_a_design_with_a_term(design, term, tmp_path, monkeypatch):
    monkeypatch.setattr(growth, "ROUNDS", 0)  # ten draws need no fine surrogate
    monkeypatch.setattr(posterior, "_PILOT_DRAWS", 16)
    monkeypatch.setattr(posterior, "_PILOT_TUNE", 10)
    assert try_all(design, term, tmp_path) == REFUSED.get((design, term), [])
