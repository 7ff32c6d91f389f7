"""The bootstrap, the posterior and profiles: their speed against baseline 1, and their answers against the full solver.

The rows on `sorila` need the folder `../shared` beside the checkout, since those data are not ours to bundle.
"""

import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fem_diffusion as fd
from benchmarks.commands import MEADOWS, command, timed
from benchmarks.harness import SHARED, Row
from fem_diffusion.inference.bootstrap import PILOT
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import maximise

SORILA = SHARED / "cases" / "sorila" / "study.toml"
SEED = 1
WEAK = 3
"""The replicates compared on each poorly determined case."""


def full_surface(fit, index):
    """The likelihood of a replicate by the full solver alone."""
    weights = fit.units.resampled(np.random.default_rng(np.random.SeedSequence(SEED, spawn_key=[index])))
    return Surface(fit.likelihood, weights, fit.transform)


def unchecked(found, count):
    """Replicates that the run itself did not check, as far as there are any."""
    values = found._outcomes.values
    return sorted(values, key=lambda index: (bool(values[index]["confirmed"]), index < PILOT))[:count]


def bootstrap_meadows(folder):
    out = folder / "bootstrap.h5"
    printed, spent, _ = command(
        "bootstrap", MEADOWS, "--model", "A", "--replicates", 1000, "--seed", SEED, "--out", out
    )
    yield timed("`bootstrap`, `meadows` A, 1,000 replicates, with the fit", spent, 0.15)
    done, failed = printed["replicates"], printed["failed"]
    yield Row("its failed replicates", f"{failed} of {done:,}", "none", (failed, done) == (0, 1000))

    found = fd.load_results(out)
    fit, gaps = found._result, []
    covariance = fit.information.covariance
    jacobian = fit.transform.jacobian(fit.theta)
    information = jacobian.T @ np.linalg.inv(covariance) @ jacobian
    for index in unchecked(found, 20):
        exact = maximise(full_surface(fit, index), fit.transform.x(fit.theta), tolerance=2e-5, information=information)
        gaps.append(
            np.abs(found._outcomes.values[index]["theta"] - fit.transform.theta(exact.x)) / np.sqrt(np.diag(covariance))
        )
    worst = float(np.max(gaps))
    yield Row(
        "20 of them against the full solver alone", f"{worst:.3f} standard errors at most", "≤ 0.05", worst <= 0.05
    )


def bootstrap_on_columns(folder):
    out = folder / "wide.h5"
    _, spent, _ = command("bootstrap", MEADOWS, "--model", "B", "--replicates", 200, "--seed", SEED, "--out", out)
    yield timed("`bootstrap`, `meadows` B, 200 replicates, with the fit", spent, 2)
    yield against_the_best("`meadows` B", fd.load_results(out))


def sample_few(folder):
    shutil.copytree(MEADOWS.parent, few := folder / "few")
    captures = pd.read_csv(few / "captures.csv")
    chosen = np.random.default_rng(0).choice(captures["individual"].unique(), 60, replace=False)
    captures[captures["individual"].isin(chosen)].to_csv(few / "captures.csv", index=False)
    printed, spent, _ = command("sample", few / MEADOWS.name, "--model", "A", "--seed", SEED, "--out", few / "draws.nc")
    yield timed("`sample`, 60 of the animals of `meadows`, with the fit", spent, 0.5)
    yield from convergence(printed["estimates"])


def convergence(rows):
    rhat, ess = max(row["rhat"] for row in rows), min(row["ess"] for row in rows)
    yield Row("its worst R-hat", f"{rhat:.4f}", "< 1.01", rhat < 1.01)
    yield Row("its least effective size", f"{ess:,.0f}", "> 400", ess > 400)


def sample_meadows(folder):
    printed, spent, _ = command("sample", MEADOWS, "--model", "A", "--seed", SEED, "--out", folder / "posterior.nc")
    yield timed("`sample`, `meadows` A, with the fit", spent, 5)
    rows = printed["estimates"]
    yield from convergence(rows)

    profile, spent, _ = command("profile", folder / "bootstrap.h5")
    yield Row("`profile` of every quantity, from the saved fit", f"{spent:.1f} s", "", None)
    gaps = [
        abs(np.log(ours[side] / theirs[side])) / np.log(theirs["upper"] / theirs["lower"])
        for ours, theirs in zip(rows + printed["derived"], profile["estimates"] + profile["derived"], strict=True)
        for side in ("lower", "upper")
    ]
    worst = max(gaps)
    yield Row(
        "posterior against profile limits", f"{worst:.0%} of the interval's width at most", "≤ 15%", worst <= 0.15
    )


def weak_case(name, study, model):
    return against_the_best(f"`{name}` {model}", study.bootstrap(model, replicates=PILOT + WEAK, seed=SEED))


def against_the_best(name, found):
    """The full solver searches from the reported optimum, and from the fit; the higher end is its best."""
    fit, short = found._result, []
    for index in unchecked(found, WEAK):
        surface, theta = full_surface(fit, index), found._outcomes.values[index]["theta"]
        best = max(maximise(surface, fit.transform.x(start), tolerance=1e-3).loglik for start in (theta, fit.theta))
        short.append(best - fit.likelihood(theta, surface.weights).loglik)
    worst = max(max(short), 0.0)
    return Row(
        f"{WEAK} replicates of {name} against the full solver's best",
        f"{worst:.4f} short at most, {found.failed} failed",
        "≤ 0.02",
        worst <= 0.02 and not found.failed,
    )


def ridge():
    printed, spent, _ = command("profile", SORILA, "--model", "edges", "--parameter", "D", "--parameter", "D*k")
    (D,), (product,) = printed["estimates"], printed["derived"]

    def shown(row):
        return " to ".join("none" if row[side] is None else f"{row[side]:,.0f}" for side in ("lower", "upper"))

    one_sided = D["lower"] is not None and D["upper"] is None and not printed["failed"]
    yield Row("`profile`, `sorila` edges, with the fit", f"{spent:.0f} s", "", None)
    yield Row("its limits for D", shown(D), "a lower one alone", one_sided)
    yield Row("its limits for D·k", shown(product), "both", None not in (product["lower"], product["upper"]))


def run():
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.ResultWarning)
        command("loglik", MEADOWS, "--at", MEADOWS.with_name("values.json"))  # no timing includes compiling
        folder = Path(name)
        for part in (bootstrap_meadows, bootstrap_on_columns, sample_meadows, sample_few):
            yield from part(folder)
        yield weak_case("beetles", fd.Study.example("beetles"), "B")
        if not SORILA.is_file():
            yield Row("`sorila`", "skipped: ../shared is absent", "", None)
            return
        yield weak_case("sorila", fd.Study.load(SORILA), "fixed")
        yield from ridge()
