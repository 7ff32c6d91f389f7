"""Fig. 1 of Ovaskainen (2004), a circular patch: `python scripts/paper/patch.py [--out FOLDER] [--small]`.

The figure comes from the closed forms. The table holds the finite-element solver to them.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.optimize import brentq

import fem_diffusion as fd
from fem_diffusion import closed_forms
from fem_diffusion.report import style

D, MU, DISTANCE, RADIUS = 100_000, 0.1, 500, 50
"""The values in the caption of Fig. 1."""
BIASES = (0.1, 0.01, 0.001)
UNEQUAL = {"D": 100_000, "mu": 0.2, "D_patch": 20_000, "mu_patch": 0.05}
"""For the check of the solver."""
QUANTITIES = {
    "Emigration probability $P_E$": lambda r, D, k: closed_forms.emigration(r, DISTANCE, D=D, mu=MU, k=k),
    "Days in the patch $T$": lambda r, D, k: closed_forms.time_in_patch(r, D=D, mu=MU, k=k),
}


def disc(radius, corners=96):
    """A regular polygon with the circle's area, and a corner on the x axis."""
    angle = 2 * np.pi / corners
    points = radius * np.sqrt(angle / np.sin(angle)) * np.exp(1j * angle * np.arange(corners))
    return shapely.Polygon(np.column_stack([points.real, points.imag]))


def circular_study(reach, boundary):
    patch = disc(RADIUS)
    habitats = {"patch": patch, "matrix": disc(reach) - patch}
    return fd.Study(habitats=habitats, sites={"patch": patch}, landscape={"boundary": boundary})


def solver_check(biases):
    """Eq. 6, 7, 10 and 11 by formula and by finite elements, for each k."""
    wide, walled = circular_study(8000, "reflecting"), circular_study(RADIUS + DISTANCE, "absorbing")
    edge, rows = disc(RADIUS).exterior.coords[0], []
    values = {name: {"patch": UNEQUAL[f"{name}_patch"], "matrix": UNEQUAL[name]} for name in ("D", "mu")}
    for k in biases:
        free, bounded = wide.predict(k=k, **values), walled.predict(k=k, **values)
        pairs = {
            6: (
                closed_forms.immigration(RADIUS, DISTANCE, D=UNEQUAL["D"], mu=UNEQUAL["mu"]),
                free.connectivity(release=(RADIUS + DISTANCE, 0)).table["probability"],
            ),
            7: (
                closed_forms.emigration(RADIUS, DISTANCE, k=k, **UNEQUAL),
                bounded.deaths(release=edge).table.query("fate == 'left'")["probability"],
            ),
            10: (
                closed_forms.time_in_patch(RADIUS, DISTANCE, k=k, **UNEQUAL),
                bounded.site_times(release=edge).table["days"],
            ),
            11: (closed_forms.time_in_patch(RADIUS, k=k, **UNEQUAL), free.site_times(release=edge).table["days"]),
        }
        rows += [(equation, k, float(exact), solved.item()) for equation, (exact, solved) in pairs.items()]
    table = pd.DataFrame(rows, columns=["equation", "k", "formula", "solver"])
    return table.assign(percent=100 * (table["solver"] / table["formula"] - 1))


def compensating(quantity, k):
    """The D at which a patch of 50 m has the same `quantity` as with the caption's D and k = 0.01."""
    goal = quantity(RADIUS, D, 0.01)
    return np.exp(brentq(lambda log: quantity(RADIUS, np.exp(log), k) - goal, 0, 25))


def draw():
    figure = style.figure(11, 6.4)
    (a, b, c), (d, e, f) = figure.subplots(2, 3)
    area = np.linspace(0.02, 5, 200)
    r, biases = np.sqrt(area * 1e4 / np.pi), np.geomspace(0.001, 0.1, 40)
    for i, s in enumerate((100, 500, 1000)):
        a.plot(area, closed_forms.immigration(r, s, D=D, mu=MU), label=f"s = {s} m", **style.line(i))
    a.set(ylabel="Immigration probability $P_I$")
    for j, ((label, quantity), plain, offset) in enumerate(zip(QUANTITIES.items(), (b, c), (d, e), strict=True)):
        for i, k in enumerate(BIASES):
            matched = compensating(quantity, k)
            plain.plot(area, quantity(r, D, k), label=f"k = {k}", **style.line(i))
            offset.plot(area, quantity(r, matched, k), label=f"k = {k}, D = {matched:,.0f}", **style.line(i))
        plain.set(ylabel=label)
        offset.set(ylabel=label)
        f.loglog(
            biases, [compensating(quantity, k) for k in biases], label=f"same {label.split()[-1]}", **style.line(j)
        )
    for panel in (a, b, c, d, e):
        panel.set(xlabel="Patch area (ha)", xlim=(0, 5), ylim=(0, None))
    for panel in (a, b, c):
        panel.set_ylim(0, 1.18 * panel.get_ylim()[1])
    f.set(xlabel="k", ylabel="Compensating D (m² a day)")
    for letter, panel in zip("ABCDEF", figure.axes, strict=True):
        style.axes(panel).set_title(letter, loc="left", fontweight="bold")
        place = {"loc": "upper center", "ncols": 3, "columnspacing": 0.7} if letter in "ABC" else {}
        panel.legend(frameon=False, fontsize="x-small", **place)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="for the figure")
    parser.add_argument("--small", action="store_true", help="check the solver at fewer values of k")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    style.save(draw(), args.out / "fig1.png", dpi=50 if args.small else 150)
    table = solver_check((0.001, 0.03, 1) if args.small else (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1))
    print(table.to_string(index=False, float_format="{:.4g}".format))
    print(f"\nThe solver is within {table['percent'].abs().max():.2g}% of every formula.")
    return table


if __name__ == "__main__":
    main()
