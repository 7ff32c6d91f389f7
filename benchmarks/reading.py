"""Reading and checking ten times the rows should cost at most about twelve times the time and memory."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from benchmarks.harness import Row
from fem_diffusion.readers import build_study

TARGET = 12
DAYS, SITES = 40, 100
LANDSCAPE = {
    "habitats": {"meadow": shapely.box(0, 0, 200 * SITES + 1000, 1000)},
    "sites": {str(site): shapely.box(500 + 200 * site, 450, 600 + 200 * site, 550) for site in range(SITES)},
}


def simulated(rows: int) -> pd.DataFrame:
    """Random captures, three an animal, with the repeats and conflicts that chance brings."""
    rng = np.random.default_rng(rows)
    animal = rng.integers(rows // 3, size=rows)
    return pd.DataFrame(
        {
            "individual": [f"M{number}" for number in animal],
            "time": rng.integers(1, DAYS + 1, size=rows),
            "site": rng.integers(SITES, size=rows),
            "sex": np.where((animal % 2 == 0) ^ (rng.random(rows) < 0.01), "female", "male"),
            "wing": np.round(15 + animal % 500 / 100, 2),
        }
    )


def dated(rows: int) -> pd.DataFrame:
    captures = simulated(rows)
    return captures.assign(time=pd.Timestamp("2020-06-01") + pd.to_timedelta(captures.time, "D"))


def csv_file(rows: int, path: Path) -> None:
    dated(rows).to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", index=False)


def coordinates(rows: int, path: Path) -> None:
    captures, rng = dated(rows), np.random.default_rng(1)
    x = 500 + 200 * captures.pop("site") + rng.uniform(1, 99, rows)
    captures.assign(x=x.round(2), y=rng.uniform(451, 549, rows).round(2)).to_csv(path, index=False)


def workbook(rows: int, path: Path) -> None:
    with open(path, "wb") as file:
        dated(rows).to_excel(file, engine="openpyxl", index=False)


def secr_file(rows: int, path: Path) -> None:
    simulated(rows).set_axis(["A"] * rows).to_csv(path, sep=" ", header=False)


def mark_file(rows: int, path: Path) -> None:
    histories = np.random.default_rng(1).choice(list("00000000001234"), size=(rows // 3, 10))
    path.write_text("".join(f"{''.join(history)} 1;\n" for history in histories))


JOBS: dict[str, tuple[Callable[[int, Path], None], int]] = {
    "CSV": (csv_file, 20_000),
    "coordinates": (coordinates, 10_000),
    "Excel": (workbook, 2_000),
    "secr": (secr_file, 10_000),
    "MARK": (mark_file, 10_000),
}


def cost(data: dict[str, Any]) -> tuple[float, float]:
    """The least CPU seconds of three readings, and the peak bytes that Python and NumPy allocate in one."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        build_study(LANDSCAPE, data)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    build_study(LANDSCAPE, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak


def run() -> list[Row]:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "captures"
        for name, (write, rows) in JOBS.items():
            costs = []
            for size in (rows, 10 * rows):
                write(size, path)
                costs.append(cost({"captures": path, "searches": "all"}))
            for (what, unit, scale), small, large in zip(
                [("time", "s", 1), ("memory", "MB", 1e-6)], *costs, strict=True
            ):
                job = f"Reading {name}, {10 * rows:,} rows against {rows:,}: {what}"
                measured = f"{large / small:.1f} times ({large * scale:.3g} {unit})"
                results.append(Row(job, measured, f"at most {TARGET} times", large / small <= TARGET))
    return results
