"""Eq. 6-13, against the formulas as the paper prints them, and at their limits."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import i0, i1, k0, k1

import fem_diffusion as fd
from fem_diffusion import closed_forms as forms

VALUES = {"D": 1e5, "mu": 0.1, "k": 0.01}


def printed(r, s, D, mu, k, D_patch, mu_patch):
    """Eq. 6, 7, 10 and 11 to the letter, which overflow at large arguments."""
    outer, inner = np.sqrt(mu / D), np.sqrt(mu_patch / D_patch)
    x, y, h, ratio = outer * r, outer * (r + s), inner * r, inner * D_patch / (k * outer * D)
    beta1, beta2 = i1(x) * k0(y) + i0(y) * k1(x), i0(y) * k0(x) - i0(x) * k0(y)
    return (
        k0(y) / k0(x),
        1 / (x * (beta1 + ratio * i1(h) * beta2 / i0(h))),
        1 / (mu_patch * (1 + i0(h) * beta1 / (ratio * i1(h) * beta2))),
        1 / (mu_patch * (1 + i0(h) * k1(x) / (ratio * i1(h) * k0(x)))),
    )


def computed(r, s, **values):
    return (
        forms.immigration(r, s, D=values["D"], mu=values["mu"]),
        forms.emigration(r, s, **values),
        forms.time_in_patch(r, s, **values),
        forms.time_in_patch(r, **values),
    )


def random_values(seed, **decades):
    rng = np.random.default_rng(seed)
    return {name: 10 ** rng.uniform(*ends, 2000) for name, ends in decades.items()}


def test_they_equal_the_printed_formulas():
    values = random_values(1, r=(0, 3), s=(0, 3), D=(2, 6), mu=(-3, 0), k=(-4, 1), D_patch=(2, 6), mu_patch=(-3, 0))
    np.testing.assert_allclose(computed(**values), printed(**values), rtol=1e-9)


@pytest.mark.filterwarnings("error")
def test_huge_arguments_stay_finite_and_in_range():
    values = random_values(2, r=(-3, 12), s=(-3, 12), D=(-6, 12), mu=(-9, 3), k=(-9, 3), D_patch=(-6, 12))
    arrive, leave, stay, ever = computed(**values)
    assert np.all((arrive >= 0) & (arrive <= 1 + 1e-12) & (leave >= 0) & (leave <= 1))
    assert np.all((stay >= 0) & (stay <= ever * (1 + 1e-6)) & (ever * values["mu"] <= 1 + 1e-12))


@pytest.mark.filterwarnings("error")
def test_a_huge_patch_has_a_straight_edge():
    alpha, s, k = 1e-3, 700, VALUES["k"]
    leave = 1 / (np.cosh(alpha * s) + np.sinh(alpha * s) / k)
    expected = np.exp(-alpha * s), leave, 10 / (1 + k / np.tanh(alpha * s)), 10 / (1 + k)
    np.testing.assert_allclose(computed(1e12, s, **VALUES), expected, rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_without_mortality():
    arrive, leave, stay, ever = computed(50, 500, **VALUES | {"mu": 0})
    assert (arrive, leave, ever) == (1, pytest.approx(1), np.inf)
    assert stay == pytest.approx(50**2 * np.log(550 / 50) / (2 * 0.01 * 1e5))
    assert forms.displacement_mean(D=1, mu=0) == np.inf


def test_equation_12_gives_the_papers_distances_and_the_moments_of_the_place_of_death():
    mean, variance = forms.displacement_mean(D=94e3, mu=0.1), forms.displacement_variance(D=94e3, mu=0.1)
    assert (round(mean, -2), round(np.sqrt(variance), -2)) == (1500, 1200)
    first, second = (quad(lambda x, n=n: x ** (n + 1) * k0(x), 0, 50)[0] * 94e4 ** (n / 2) for n in (1, 2))
    assert (mean, variance) == pytest.approx((first, second - first**2))


def test_equation_13_takes_the_targets_radius():
    r, gaps = np.array([20.0, 50, 110]), np.array([[0, 300, 900], [300, 0, 450], [900, 450, 0]])
    expected = [
        sum(computed(r[j], gaps[i, j], **VALUES)[0] * computed(r[j], 287, **VALUES)[2] for j in range(3) if j != i)
        for i in range(3)
    ]
    np.testing.assert_allclose(forms.connectivity(r, gaps, 287, **VALUES), expected)
    leave = forms.emigration(r, 287, **VALUES)
    np.testing.assert_allclose(forms.time_in_other_patches(r, gaps, 287, **VALUES), leave * expected)
    draws = forms.connectivity(r, gaps, 287, **VALUES | {"D": [[1e5], [2e4]]})
    np.testing.assert_allclose(draws, [expected, forms.connectivity(r, gaps, 287, **VALUES | {"D": 2e4})])


def test_lists_serve_as_arrays():
    found = forms.emigration([50, 60], 500, D=[1e5, 1e5], mu=0.1, k=0.01, D_patch=[1e5, 1e5])
    np.testing.assert_allclose(found, printed(np.array([50, 60]), 500, 1e5, 0.1, 0.01, 1e5, 0.1)[1])


@pytest.mark.parametrize("bad", [{"r": 0}, {"s": -1}, {"D": np.nan}, {"mu": "fast"}, {"k": [1, 0]}, {"D_patch": -1}])
def test_bad_values_are_named(bad):
    with pytest.raises(fd.InputError, match=f"^{next(iter(bad))} "):
        forms.emigration(**{"r": 50, "s": 500} | VALUES | bad)
