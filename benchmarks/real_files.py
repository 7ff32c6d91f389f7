"""Public maps and field files, as their authors saved them. They are read from the folder ../shared/real."""

import json
import warnings
from pathlib import Path

import fem_diffusion as fd
from benchmarks.harness import Row
from tests.real_maps import MAPS

SHARED = Path(__file__).resolve().parents[2] / "shared"
REAL = SHARED / "real"


def maps():
    for name, real in MAPS.items():
        triangles, change, difference = real.measure(REAL)
        yield Row(
            f"The map {name}: triangles; main habitats' areas; log-likelihood against no map",
            f"{triangles:,}; {change:.1%}; {difference:+.3f}",
            "under 100,000; 2%; 0.1",
            bool(triangles < 100_000 and change < 0.02 and abs(difference) < 0.1),
        )


def sorila():
    """The reference has hexagons where these sites are discs, so estimates are held to its intervals."""
    folder = REAL / "sorila"
    reference = json.loads((SHARED / "cases/sorila/expected.json").read_text())["fits"]["fixed"]["estimates"]
    raw = {"file": folder / "REF2_females_data_long.csv", "columns": {"individual": ["Individual", "Sex"]}}
    logliks = []
    for name, captures in {"captures.csv": folder / "captures.csv", "the raw table": raw}.items():
        sites = {"file": folder / "sites.csv", "radius": 27, "crs": "EPSG:2393"}
        study = fd.Study(
            sites=sites, captures=captures, searches=folder / "effort_wide.csv", landscape={"margin": 1000}
        )
        fit = study.fit(D=200_000, k="~ habitat").to_dict()
        found = {row["parameter"]: row["estimate"] for row in fit["estimates"] if row["lower"] != row["upper"]}
        inside = all(row["lower"] < found[row["parameter"]] < row["upper"] for row in reference)
        logliks.append(fit["loglik"])
        yield Row(
            f"Fitting sorila from {name}",
            f"mu {found['mu']:.3g}, k {found['k']:.3g}, p {found['p']:.3g}; log-likelihood {fit['loglik']:.2f}",
            "converged, within the reference's intervals, the same from both",
            fit["converged"] and inside and abs(logliks[0] - logliks[-1]) < 0.01,
        )


def secr():
    studies = {
        "stoats": ({"file": REAL / "stoats/stoattrap.txt", "radius": 50}, "stoatcapt.txt"),
        "possums": ({"file": REAL / "possums/trap.txt", "radius": 10}, "capt.txt"),
        "lizards": ({"file": REAL / "lizards/trap.txt", "cell": 50}, "capt.txt"),
    }
    for name, (sites, captures) in studies.items():
        fit = fd.Study(sites=sites, captures=REAL / name / captures).fit(D="~ 1").to_dict()
        yield Row(
            f"Fitting {name} from secr's files",
            f"log-likelihood {fit['loglik']:.2f}, {'' if fit['converged'] else 'not '}converged, "
            f"{len(fit['warnings'])} warnings",
            "converged, or says why not",
            fit["converged"] or bool(fit["warnings"]),
        )


def run() -> list[Row]:
    if not REAL.is_dir():
        return [Row("Public maps and field files", "skipped: ../shared/real is absent", "", None)]
    with warnings.catch_warnings(action="ignore", category=fd.ResultWarning):
        return [*maps(), *secr(), *sorila()]
