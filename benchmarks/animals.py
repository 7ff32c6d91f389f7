"""Classes, continuous covariates and random effects, on simulated studies."""

import json
import time
import warnings
from dataclasses import replace

import numpy as np

import fem_diffusion as fd
from benchmarks import baselines
from benchmarks.harness import SHARED, Row
from fem_diffusion import examples


def timed(work):
    """What it gives, and its processor time."""
    begun = time.process_time()
    return work(), time.process_time() - begun


def within(job, spent, allowed):
    ratio = spent / baselines.baseline_seconds(1)
    return Row(job, f"{spent:.1f} s, {ratio:.2f} × baseline 1", f"≤ {allowed} ×", ratio <= allowed)


def covers(job, row, truth):
    measured = f"{row['estimate']:.3g} ({row['lower']:.3g} to {row['upper']:.3g})"
    return Row(job, measured, f"covers {truth:.3g}", row["lower"] <= truth <= row["upper"])


def mixed():
    study, folder = fd.Study.example("mixed"), examples.folder("mixed")
    found, expected = study.evaluate(folder / "values.json"), json.loads((folder / "expected.json").read_text())
    pairs = zip(found["individuals"], expected["individuals"], strict=True)
    off, worst = abs(found["loglik"] - expected["loglik"]), max(abs(a["loglik"] - b["loglik"]) for a, b in pairs)
    yield Row(
        "`mixed`, off its reference", f"{off:.3f}; worst animal {worst:.4f}", "0.1; 0.05", off < 0.1 and worst < 0.05
    )
    for row, truth in zip(study.fit(workers=1).estimates, (6000, 80000, 0.08, 0.03, 0.5, 0.65, 0.35), strict=True):
        yield covers(f"`mixed`, {row['parameter']} {row['where'] or ''}", row, truth)


def continuous():
    """The animals of `community`, each with a wingspan of its own."""
    data = fd.Study.example("community")._data
    animals = data.records.individuals
    animals = animals.assign(wingspan=animals["wingspan"] + np.random.default_rng(0).uniform(-2, 2, len(animals)))
    study = fd.Study._of(replace(data, records=replace(data.records, individuals=animals)))
    study.check()
    plain = timed(lambda: study.fit(k="~ cover"))[1]
    fit, spent = timed(lambda: study.fit(D="~ wingspan", k="~ cover"))
    measured = f"{spent:.1f} s against {plain:.1f} s for one group, with {fit._result.nodes} nodes"
    yield Row("A fit with 3,000 wingspans", measured, "", None)
    few = replace(fit._result.likelihood, correction=0.0)
    ours, theirs = (one(fit._result.theta, few.units.count).loglik for one in (few, replace(few, nodes=None)))
    yield Row("its error against one group an animal", f"{abs(ours - theirs):.4f}", "< 0.04", abs(ours - theirs) < 0.04)


def _separate(study, fit):
    """Each species' D and mu as fixed effects, with the k and p of all."""
    values = fit.values({"species": "sp01"})
    return study.fit(D="~ species", mu="~ species", k=values["k"], p=next(iter(values["p"].values())))


def community(*, sample=True):
    study = fd.Study.example("community")
    truth = json.loads((examples.folder("community") / "values.json").read_text())["species"]
    fit, spent = timed(study.fit)
    slope = next(row for row in fit.coefficients if row["term"] == "wingspan")
    limits = {"lower": slope["estimate"] - 1.96 * slope["se"], "upper": slope["estimate"] + 1.96 * slope["se"]}
    yield covers("`community`, wingspan on log D", slope | limits, 0.05)
    separate = _separate(study, fit)
    for name, spread, trend in (("D", 0.4, 0.05), ("mu", 0.3, 0.0)):
        true = np.log([one[name] for one in truth])
        drawn = np.std(true - trend * np.array([one["wingspan"] for one in truth]), ddof=1)
        row = next(row for row in fit.estimates if row["parameter"] == f"sd({name})")
        yield covers(f"`community`, sd({name}); that of its 30 species is {drawn:.2f}", row, spread)
        errors = [
            np.abs(np.log([each.values({"species": one["species"]})[name]["meadow"] for one in truth]) - true)
            for each in (fit, separate)
        ]
        pooled, alone = (f"{np.sqrt(np.mean(one**2)):.2f} (median {np.median(one):.2f})" for one in errors)
        nearer = np.mean(errors[0] ** 2) < np.mean(errors[1] ** 2)
        yield Row(f"root-mean-square error of log {name}", pooled, f"< {alone} of separate fits", nearer)
    if sample:
        pairs = zip(fit.estimates, fit.sample(workers=1).estimates, strict=True)
        apart = max(
            abs(np.log(a["estimate"] / b["estimate"]) / np.log(b["upper"] / b["lower"])) * 3.92 for a, b in pairs
        )
        yield Row(
            "Laplace against the posterior's medians", f"at most {apart:.2f} standard deviations", "< 0.5", apart < 0.5
        )
    yield within("`community`, the fit", spent, 3)


def sorila():
    study = fd.Study.load(SHARED / "cases" / "sorila" / "study.toml")
    one, two = study.fit("fixed"), study.fit("fixed", k="~ habitat * class", classes=2, workers=1)
    yield Row("`sorila`, the gain from two classes of k", f"{two.loglik - one.loglik:.2f}", "", None)
    checks = " and ".join(f"{fit.goodness_of_fit().p_value:.3f}" for fit in (one, two))
    yield Row("its check's p with one class and two", checks, "", None)


def run():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.ResultWarning)
        yield from mixed()
        yield from continuous()
        yield from community()
        if SHARED.is_dir():
            yield from sorila()
