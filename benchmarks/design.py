"""Do releases in the matrix separate D from k? The expected precision on `meadows`, with 100 more animals."""

import numpy as np
import shapely

import fem_diffusion as fd
from benchmarks.baselines import jittered
from benchmarks.harness import Row

DAY, POINTS, EACH = "1995-06-25", 5, 20


def in_matrix(study, distance):
    """Releases spread along the line that runs at this distance from the nearest site."""
    around = shapely.union_all(list(study.sites.values())).buffer(distance).boundary
    points = shapely.line_interpolate_point(around, (np.arange(POINTS) + 0.5) / POINTS, normalized=True)
    return [{"x": point.x, "y": point.y, "time": DAY, "animals": EACH} for point in points]


def run():
    study = fd.Study.example("meadows")
    candidates = {"100 more marked in the sites": {"animals": 657}}
    candidates |= {f"100 released {far} m from the sites": {"releases": in_matrix(study, far)} for far in (50, 400)}
    rows = []
    for design in study.design(jittered(0, spread=0), candidates=candidates).designs:
        se = {row["parameter"]: row["se"] for row in design["estimates"]}
        measured = f"standard errors {se['D']:.3f} for log D, {se['k']:.3f} for log k"
        rows.append(Row(f"Design of `meadows`: {design['name']}", measured, "", None))
    return rows
