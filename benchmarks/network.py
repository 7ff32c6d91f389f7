"""The whole `fit` command on `network`, which has ten times the animals and the map of `meadows`. It is simulated."""

from benchmarks.commands import command, timed
from benchmarks.harness import Row
from fem_diffusion import examples
from fem_diffusion.text import figure, levels

TRUTH = {"D": 94_000, "mu": 0.1, "k cover = matrix": 0.0087, "p intensive = no": 0.34, "p intensive = yes": 0.57}


def run():
    printed, spent, peak = command("fit", examples.folder("network") / "study.toml", "--model", "A")
    sound = printed["converged"] and not printed["warnings"]
    rows = [
        timed("`fit`, `network` A", spent, 15),
        Row("its peak memory", f"{peak:.1f} GB", "≤ 4 GB", peak <= 4),
        Row("its numerical error", f"{printed['accuracy']['loglik']:.3f}", "converged, with no warning", sound),
    ]
    for row in printed["estimates"]:
        name = f"{row['parameter']} {levels(row['where'])}".strip()
        found = "{} ({} to {})".format(*(figure(row[key], 3) for key in ("estimate", "lower", "upper")))
        rows.append(Row(f"its {name}", found, f"covers {TRUTH[name]:,}", row["lower"] <= TRUTH[name] <= row["upper"]))
    return rows
