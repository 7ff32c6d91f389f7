"""Large studies, all simulated: `network`, with ten times the animals and the map of `meadows`; a grid of 200 sites;
and one whose optimum no mesh can resolve."""

import tempfile
from pathlib import Path

from benchmarks import grid
from benchmarks.commands import command, covering, timed
from benchmarks.harness import SHARED, Row
from fem_diffusion import examples

TRUTH = {"D": 94_000, "mu": 0.1, "k cover = matrix": 0.0087, "p intensive = no": 0.34, "p intensive = yes": 0.57}


def run():
    folder = examples.folder("network")
    printed, spent, peak = command("fit", folder / "study.toml", "--model", "A")
    sound = printed["converged"] and not printed["warnings"]
    yield timed("`fit`, `network` A", spent, 1)
    yield Row("its peak memory", f"{peak:.2f} GB", "≤ 1.5 GB", peak <= 1.5)
    yield Row("its numerical error", f"{printed['accuracy']['loglik']:.3f}", "converged, with no warning", sound)
    yield from covering(printed, TRUTH)
    yield timed("`loglik`, `network`", command("loglik", folder / "study.toml", "--at", folder / "values.json")[1], 0.5)

    with tempfile.TemporaryDirectory() as place:
        printed, spent, _ = command("fit", grid.write_grid(Path(place)))
    yield timed("`fit`, 200 sites on 100 occasions", spent, 0.5)
    yield from covering(printed, grid.TRUTH)

    if (study := SHARED / "faults" / "refinement-runs-away" / "study.toml").exists():
        printed, spent, _ = command("fit", study, "--model", "B")
        yield timed("`fit`, `refinement-runs-away` B", spent, 2)
        stated = f"{printed['loglik']:.2f}, with a stated error of {printed['accuracy']['loglik']:.2f}"
        yield Row("its log-likelihood", stated, "within 0.1 of -4523.95", abs(printed["loglik"] + 4523.95) <= 0.1)
