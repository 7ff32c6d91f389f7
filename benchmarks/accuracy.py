"""Default settings against the reference values of the cases, which come from another solver on fine meshes."""

import json

import fem_diffusion as fd
from benchmarks.harness import SHARED, Row
from fem_diffusion import examples


def chances(found):
    keys = ("release_time", "release_site", "time", "site")
    return {tuple(row[key] for key in keys): row["probability"] for row in found["segments"]}


def case(folder):
    study, expected = fd.Study.load(folder / "study.toml"), json.loads((folder / "expected.json").read_text())
    found = study.evaluate(folder / "values.json")
    error = abs(found["loglik"] - expected["loglik"])
    measured = f"off by {error:.3f}; its own estimate is {found['accuracy']['loglik']:.3f}"
    yield Row(f"Log-likelihood, `{folder.name}`", measured, "≤ 0.1", error <= 0.1)
    if "segments" in expected:
        ours = chances(found)
        worst = max(abs(ours[key] / chance - 1) for key, chance in chances(expected).items() if chance > 1e-6)
        yield Row("its worst segment", f"{worst:.1%}", "≤ 3%", worst <= 0.03)
    if "individuals" in expected:
        ours = {row["individual"]: row["loglik"] for row in found["individuals"]}
        worst = max(abs(ours[row["individual"]] - row["loglik"]) for row in expected["individuals"])
        yield Row("its worst animal", f"{worst:.3f}", "≤ 0.05", worst <= 0.05)
    if expected.get("occupancy"):
        table = study.predict(folder / "values.json").occupancy(30).table.set_index("site")
        places = ("natal", "other", "dispersing")
        worst = max(abs(table.loc[row["site"], key] / row[key] - 1) for row in expected["occupancy"] for key in places)
        yield Row("its worst occupancy time", f"{worst:.2%}", "≤ 1%", worst <= 0.01)


def run():
    folders = [examples.folder(name) for name in ("meadows", "beetles", "pitfalls", "positions", "windy", "mixed")]
    if SHARED.is_dir():
        folders.append(SHARED / "cases" / "sorila")
    return [row for folder in folders for row in case(folder)]
