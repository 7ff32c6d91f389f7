"""A saved census result opens whole, whichever release wrote it.

The files in `format_1` were written in format version 1 from simulated counts. They must never be made again.
"""

from pathlib import Path

import pytest

from fem_diffusion import census

SAVED = {
    "dispersal": (lambda fit: fit.m, 0.2583211),
    "structured": (lambda fit: fit.M.ravel()[0], 0.2662199),
    "comparison": (lambda comparison: comparison.table["aic"].iloc[0], 1014.555),
    "power": (lambda power: power.table["detectable"].iloc[0], 0.5694180),
    "synchrony": (lambda fit: fit.loglik, 45.00319),
    "ricker": (lambda run: run.period, 2),
    "bifurcation": (lambda diagram: list(diagram.periods), [1, 2]),
    "link": (lambda link: link.D, 5276.664),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_of_format_1_give_the_numbers_that_they_were_saved_with(name):
    result = census.load_result(Path(__file__).parent / "format_1" / f"{name}.h5")
    read, saved = SAVED[name]
    assert read(result) == pytest.approx(saved)
    assert "object at" not in str(result)
