"""The whole `fit` command on traps, positions and drift: three simulated studies, and the real `moths`."""

from benchmarks.commands import command, covering, timed
from benchmarks.harness import SHARED, Row
from fem_diffusion import examples

TRUTH = {
    "pitfalls": {"D": 1500, "mu": 0.05, "k cover = matrix": 0.15, "rate": 5},
    "positions": {"D cover = matrix": 8000, "D cover = patch": 2500, "mu": 0.12, "k cover = matrix": 0.08, "p": 0.35},
    "windy": {"D": 12_000, "mu": 0.08, "k cover = matrix": 0.1, "p": 0.5, "drift_x": 60, "drift_y": -35},
}


def run():
    for name, truth in TRUTH.items():
        printed, spent, _ = command("fit", examples.folder(name) / "study.toml")
        yield timed(f"`fit`, `{name}`", spent, 1)
        yield from covering(printed, truth)
    if (study := SHARED / "real" / "moths" / "study.toml").exists():
        _, spent, peak = command("fit", study, "--model", "pooled")
        yield timed("`fit`, `moths` pooled", spent, 5)
        yield Row("its peak memory", f"{peak:.2f} GB", "≤ 2 GB", peak <= 2)
