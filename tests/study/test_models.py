"""A model has the coefficients that its formulas imply, or is refused."""

import numpy as np
import pandas as pd
import pytest
from studies import small_study

from fem_diffusion import InputError
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design


@pytest.fixture(scope="module")
def study():
    return small_study(activity=pd.DataFrame({"time": range(1, 9), "activity": 1.0, "wind": np.arange(8.0) % 3}))


@pytest.mark.parametrize(
    ("rules", "size"),
    [
        ({}, 3),
        ({"D": 100.0, "mu": 0.1}, 1),
        ({"k": "~ habitat"}, 5),
        ({"k": "~ cover + sex"}, 4),
        ({"k": "~ cover * sex"}, 5),
        ({"k": "~ habitat + cover"}, 5),
        ({"D": "~ habitat * sex", "mu": "~ wind"}, 9),
        ({"mu": "~ factor(wind)", "p": "~ site + sex"}, 8),
    ],
)
def test_the_number_of_coefficients(study, rules, size):
    assert Design(study._data, Model(**rules), "m").size == size


def test_k_is_one_in_the_reference_habitat_for_every_animal(study):
    design = Design(study._data, Model(k="~ habitat * sex"), "m")
    log_k = design.rates(np.random.default_rng(0).normal(size=design.size)).k
    reference = list(study.habitats).index("meadow")
    assert np.abs(log_k[..., reference]).max() < 1e-12 < np.abs(np.delete(log_k, reference, axis=-1)).min()


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        ({"p": "~ habitat"}, "habitat"),
        ({"k": "~ habitat:effort"}, "effort"),
        ({"drift_x": "~ site"}, "site"),
        ({"mu": "~ sexx"}, "sexx.*sex"),
        ({"p": 1.5}, "1.5"),
        ({"D": -3}, "-3"),
        ({"k": {"meadow": 1, "field": 0.1}}, "wood"),
    ],
)
def test_a_rule_without_a_meaning_is_refused(study, rules, named):
    with pytest.raises(InputError, match=rf"\.{next(iter(rules))}\b.*{named}"):
        study.fit(**rules)
