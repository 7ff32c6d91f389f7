"""A simulated study that was searched along 100 overlapping GPS tracks, from reading its files to its fit.

`python -m benchmarks.tracks FOLDER [TRACKS]` only writes the study.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from benchmarks.commands import command, covering, timed
from benchmarks.harness import Row

SIDE = 600
"""Of the square of ground that is walked, in metres."""
WIDTH = 10
MARGIN = 400
TRACKS_A_DAY = 4
TRUTH = {"D": 1500, "mu": 0.08, "p": 0.7}
STUDY = f"""[landscape]
crs = "local"
margin = {MARGIN}
tracks = {{ file = "tracks.csv", width = {WIDTH} }}

[data]
captures = "captures.csv"

[models.plain]
"""


def folded(points, low, high):
    """Reflected into a square."""
    return high - np.abs((points - low) % (2 * (high - low)) - (high - low))


def walk(rng, metres=1500, step=10):
    heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.25, metres // step))
    steps = step * np.column_stack([np.cos(heading), np.sin(heading)])
    return shapely.LineString(folded(rng.uniform(0, SIDE, 2) + np.cumsum(steps, axis=0), 0, SIDE))


def write_study(folder, tracks=100, animals=100, seed=0):
    """Animals take Gaussian steps. They are marked, spread over the days, at random points of the searched strips."""
    rng = np.random.default_rng(seed)
    lines = np.array([walk(rng) for _ in range(tracks)])
    day = np.arange(tracks) // TRACKS_A_DAY
    strips = shapely.buffer(lines, WIDTH / 2, cap_style="square")
    captures = []
    for animal, first in enumerate(rng.integers(0, tracks - TRACKS_A_DAY, animals)):
        position = shapely.get_coordinates(lines[first].interpolate(rng.random(), normalized=True))[0]
        captures.append((animal, day[first], *position))
        for today in range(day[first] + 1, day[-1] + 1):
            if rng.random() > np.exp(-TRUTH["mu"]):
                break
            position = folded(position + rng.normal(0, np.sqrt(2 * TRUTH["D"]), 2), -MARGIN, SIDE + MARGIN)
            passes = shapely.contains_xy(strips[day == today], *position).sum()
            if rng.random() > (1 - TRUTH["p"]) ** passes:
                captures.append((animal, today, *position))
    pd.DataFrame({"day": day, "wkt": shapely.to_wkt(lines, 2)}).to_csv(folder / "tracks.csv", index=False)
    table = pd.DataFrame(captures, columns=["individual", "day", "x", "y"])
    table.round(2).to_csv(folder / "captures.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def run():
    with tempfile.TemporaryDirectory() as folder:
        printed, spent, peak = command("fit", write_study(Path(folder)))
    yield timed("`fit`, 100 overlapping tracks and 100 animals, reading included", spent, 1)
    yield Row("its peak memory", f"{peak:.2f} GB", "< 1.5 GB", peak < 1.5)
    printed["estimates"] = [row for row in printed["estimates"] if row["parameter"] in TRUTH]
    yield from covering(printed, TRUTH)


if __name__ == "__main__":
    write_study(Path(sys.argv[1]), *map(int, sys.argv[2:]))
