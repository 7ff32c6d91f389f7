"""Default settings against the reference values in `../shared/cases`, which come from another solver on fine meshes."""

import json

import fem_diffusion as fd
from benchmarks.harness import SHARED, Row


def chances(found):
    keys = ("release_time", "release_site", "time", "site")
    return {tuple(row[key] for key in keys): row["probability"] for row in found["segments"]}


def case(folder):
    study, expected = fd.Study.load(folder / "study.toml"), json.loads((folder / "expected.json").read_text())
    found = study.evaluate(folder / "values.json")
    error, ours = abs(found["loglik"] - expected["loglik"]), chances(found)
    worst = max(abs(ours[key] / chance - 1) for key, chance in chances(expected).items() if chance > 1e-6)
    measured = f"off by {error:.3f}; its own estimate is {found['accuracy']['loglik']:.3f}"
    yield Row(f"Log-likelihood, `{folder.name}`", measured, "≤ 0.1", error <= 0.1)
    yield Row("its worst segment", f"{worst:.1%}", "≤ 3%", worst <= 0.03)
    if expected.get("occupancy"):
        table = study.predict(folder / "values.json").occupancy(30).table.set_index("site")
        places = ("natal", "other", "dispersing")
        worst = max(abs(table.loc[row["site"], key] / row[key] - 1) for row in expected["occupancy"] for key in places)
        yield Row("its worst occupancy time", f"{worst:.2%}", "≤ 1%", worst <= 0.01)


def run():
    if not SHARED.is_dir():
        return [Row("Reference values", "skipped: ../shared is absent", "", None)]
    return [row for name in ("meadows", "beetles", "sorila") for row in case(SHARED / "cases" / name)]
