"""Fig. 2 of Ovaskainen (2004), a corridor: `python scripts/paper/corridor.py [--out FOLDER] [--small]`.

The paper gives D = 20 and mu = 0.1, but no size for its landscape. Here two square patches of 2 by 2 m lie 8 m apart in
the middle of a field of 40 by 30 m with a reflecting edge. The corridor between them is 1.5 m wide.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from shapely import box

import fem_diffusion as fd
from fem_diffusion.report import style

SITES = {"H1": box(-6, -1, -4, 1), "H2": box(4, -1, 6, 1)}
FIELD, CORRIDOR = box(-20, -15, 20, 15), box(-4, -0.75, 4, 0.75)
CASES = {
    "low bias": {"matrix": 0.1, "corridor": 0.1},
    "intermediate bias": {"matrix": 0.01, "corridor": 0.01},
    "high bias": {"matrix": 0.001, "corridor": 0.001},
    "high bias, corridor": {"matrix": 0.001, "corridor": 0.1},
}
"""k outside the patches."""


def corridor_study():
    patches = SITES["H1"] | SITES["H2"]
    return fd.Study(
        habitats={"patch": patches, "corridor": CORRIDOR, "matrix": FIELD - patches - CORRIDOR}, sites=SITES
    )


def run(study, step):
    """Each case's occupancy over time, and a summary of the second patch's."""
    curves, rows = {}, []
    for case, k in CASES.items():
        animal = study.predict(D=20, mu=0.1, k=k)
        curves[case] = curve = animal.occupancy_over_time(np.arange(0, 30 + step, step), release="H1").table
        peak = curve.loc[curve["other"].idxmax()]
        rows.append(
            {
                "case": case,
                "peak share": peak["other"],
                "peak day": peak["time"],
                "lifetime days": animal.occupancy(release="H1").table["other"].item(),
                "ever reached": animal.connectivity(release="H1").matrix().loc["H1", "H2"],
            }
        )
    return curves, pd.DataFrame(rows).set_index("case")


def draw(study, curves):
    figure = style.figure(12, 3.4)
    a, b, c = figure.subplots(1, 3)
    study.plot(a)
    for panel, column, site in ((b, "natal", "H1"), (c, "other", "H2")):
        for i, (case, curve) in enumerate(curves.items()):
            look = {"color": style.INK, "linewidth": 3} if "corridor" in case else style.line(i)
            panel.plot(curve["time"], curve[column], label=case, **look)
        style.axes(panel).set(xlabel="Days since release in H1", ylabel=f"Probability of being in {site}")
        panel.set(xlim=(0, 30), ylim=(0, None))
    b.legend(frameon=False, fontsize="small")
    for letter, panel in zip("ABC", (a, b, c), strict=True):
        panel.set_title(letter, loc="left", fontweight="bold")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="for the figure")
    parser.add_argument("--small", action="store_true", help="take steps of a day, not a quarter")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    study = corridor_study()
    curves, summary = run(study, 1.0 if args.small else 0.25)
    print("In the second patch, after a release in the first:\n")
    print(summary.to_string(float_format="{:.3g}".format))
    style.save(draw(study, curves), args.out / "fig2.png", dpi=50 if args.small else 150)
    return curves, summary


if __name__ == "__main__":
    main()
