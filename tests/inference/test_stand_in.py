"""A fit that a cheap stand-in checks must give what the true likelihood alone gives, even if the stand-in is wrong."""

from dataclasses import replace

import numpy as np
import pytest
from studies import small_study

from fem_diffusion.inference.optimise import refine, stand_in

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")

RULES = {"D": 8000, "k": "~ cover", "mu": "~ sex"}


class Distorted:
    """A solver whose animals die too readily, so that its likelihood has another shape."""

    def __init__(self, inner, factor):
        self.inner, self.factor, self.space, self.resolution = inner, factor, inner.space, inner.resolution

    def probabilities(self, plan, movement, hazards, gradient):
        found = self.inner.probabilities(plan, movement._replace(dying=self.factor * movement.dying), hazards, gradient)
        if gradient is not None:
            gradient.movement.dying[:] *= self.factor
        return found

    def smooth_at(self, plan, movement):
        return self

    def cost(self, plan):
        return 0.0


def limits(fit):
    return np.array([[row["lower"] or np.nan, row["upper"] or np.nan] for row in fit.estimates])


@pytest.mark.parametrize("animals", [40, 400])
@pytest.mark.parametrize(("factor", "passes"), [(1.001, True), (2.0, False)])
def test_the_intervals_are_those_of_the_true_likelihood(monkeypatch, animals, factor, passes):
    study = small_study(animals)
    monkeypatch.setattr(stand_in, "EXPENSIVE", np.inf)
    true = study.fit(**RULES)

    found = []
    monkeypatch.setattr(stand_in, "EXPENSIVE", 0)
    monkeypatch.setattr(stand_in, "_candidates", lambda one, _: [replace(one, solver=Distorted(one.solver, factor))])
    monkeypatch.setattr(
        refine, "find_stand_in", lambda *given: found.append(stand_in.find_stand_in(*given)) or found[-1]
    )
    led = study.fit(**RULES)
    assert found[-1].passed is passes
    assert led.loglik == pytest.approx(true.loglik, abs=1e-3)
    widths = np.nan_to_num(np.diff(np.log(limits(true))), nan=2.0)
    assert np.array_equal(np.isnan(limits(led)), np.isnan(limits(true)))
    assert np.nanmax(np.abs(np.log(limits(led) / limits(true))) / widths) < 0.05
