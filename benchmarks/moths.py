"""The real community of moths, with species effects on D, mu and k and wingspan as a trait."""

import tempfile
from pathlib import Path

import numpy as np

import fem_diffusion as fd
from benchmarks.commands import command, timed
from benchmarks.harness import SHARED, Row

MOTHS = SHARED / "real" / "moths"
STUDY = """
[landscape]
habitats = '{0}/habitats.geojson'
sites = '{0}/sites.geojson'
reference = "forest"

[data]
captures = '{0}/captures.csv'
traps = '{0}/traps.csv'
activity = '{0}/activity.csv'
covariates = [{{ file = '{0}/traits.csv', by = "species" }}]

[models.species]
D = "~ wingspan_mm + (1 | species)"
mu = "~ wingspan_mm + (1 | species)"
k = "~ habitat * wingspan_mm + (1 | species)"
"""
PUBLISHED = {"D": "11.05 (9.45 to 12.65)", "mu": "-1.77 (-2.06 to -1.49)"}


def community_mean(fit, parameter):
    """On the log scale, at the species' mean wingspan, with its standard error."""
    design, result = fit._result.design, fit._result
    predictor, vector = design.predictors[parameter], np.zeros(design.size)
    vector[design.slices[parameter]] = predictor.matrix.mean(axis=0)  # there is a cell for each species
    return vector @ result.theta, result.information.error(vector)


def run():
    if not MOTHS.is_dir():
        return
    with tempfile.TemporaryDirectory() as folder:
        study, out = Path(folder) / "study.toml", Path(folder) / "fit.h5"
        study.write_text(STUDY.format(MOTHS.as_posix()))
        _, spent, peak = command("fit", study, "--out", out)
        fit = fd.Fit.load(out)
    yield timed("`fit`, `moths`", spent, 30)
    yield Row("its peak memory", f"{peak:.2f} GB", "< 4 GB", peak < 4)
    for name, published in PUBLISHED.items():
        mean, error = community_mean(fit, name)
        measured = f"{mean:.2f} ({mean - 1.96 * error:.2f} to {mean + 1.96 * error:.2f})"
        yield Row(f"mean log {name}", measured, f"published: {published}", None)
    slope = next(row for row in fit.coefficients if row["parameter"] == "k" and "wingspan" in row["term"])
    measured = f"{slope['estimate']:.3f} a mm, standard error {slope['se']:.3f}"
    yield Row("wingspan on log k outside the forest", measured, "published: below 0", None)
