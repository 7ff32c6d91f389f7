"""Ylikarjula et al. (2000), rerun: `python scripts/census/ylikarjula.py [--out FOLDER]`.

The paper judged its tables by eye, and gives neither the range of intensities nor the levels of asymmetry and
heterogeneity, nor its random starts, which choose among coexisting attractors. So not every cell can be expected to
agree.

Here the fractions run up to 1 and the number up to 200. From the first patch to the last, the intensity falls to 1/2 or
1/10 of itself (asymmetry), or K falls to 50 or 25 (heterogeneity). A cell joins the symbols of all its growth rates and
levels, each of which is judged by one of two rules:

- Against one patch alone (Table 1, and the rows for r = 3): - if some intensity gives simpler dynamics, + if some gives
  more complex, o if none does either. Complexity rises with the period, then to quasiperiodicity, then to chaos.
- Against another diagram (r = 4 and 5 against r = 3; unequal patches against equal ones): - or + if the share of
  intensities with a period of at most 32 is higher or lower by more than 0.1, and otherwise o.
"""

import argparse
import math
import warnings
from functools import cache
from pathlib import Path

import numpy as np

from fem_diffusion.census.ricker import RickerModel
from fem_diffusion.errors import ResultWarning
from fem_diffusion.report import ricker_plots, style
from fem_diffusion.text import columns

RULES = ("DI1", "DI2", "DD1", "DD2", "DD3")
STABLE, PERIODIC, CHAOTIC = (1.0, 1.6, 1.9), (2.4, 2.6), (3.0, 4.0, 5.0)
EQUAL, ASYMMETRIC, UNEQUAL = ((1, 100),), ((0.5, 100), (0.1, 100)), ((1, 50), (1, 25))
"""The levels, each as the last patch's relative intensity and its K."""
TABLE_1 = {
    "equilibrium, identical patches": (STABLE, EQUAL, "o o o+ o+ o"),
    "equilibrium, asymmetry": (STABLE, ASYMMETRIC, "o o+ o o o"),
    "equilibrium, heterogeneity": (STABLE, UNEQUAL, "o+ o+ o o o+"),
    "periodic, identical patches": (PERIODIC, EQUAL, "o + o + o"),
    "periodic, asymmetry": (PERIODIC, ASYMMETRIC, "-+ -+ -o+ -+ o"),
    "periodic, heterogeneity": (PERIODIC, UNEQUAL, "-+ -+ -o+ -o+ -o+"),
}
TABLES_2_AND_3 = {
    2: ("- - - - -", "o+ - o+ + o+", "-o -o+ -o -o o", "-o -o+ -o -o -o"),
    25: ("- - - o o", "o+ o o o o", "- - -o -o -o", "- - -o -o -o"),
}
REGULAR, MARGIN = 32, 0.1
NOISES = (0, 0.05, 0.1, 0.2, 0.4, 0.8)
WEATHERS = [(rule, correlation) for rule in ("DI1", "DD1") for correlation in (0, 0.8)]


@cache
def diagram(rule, r, patches, points, level=EQUAL[0]):
    model = RickerModel(rule=rule, r=r, asymmetry=level[0], K=np.linspace(100, level[1], patches))
    return model.bifurcation(np.linspace(0, 200 if rule == "DI2" else 1, points + 1)[1:])


def complexity(run):
    return run.period or {"quasiperiodic": 1e9, "chaotic": 2e9}.get(run.kind, math.nan)


def against_one_patch(coupled):
    alone = complexity(RickerModel(rule="DI1", r=coupled.settings["r"], patches=1).simulate())
    ranks = np.array([complexity(run) for run in coupled.runs])
    return "-" * (ranks < alone).any().item() + "+" * (ranks > alone).any().item() or "o"


def regular_share(coupled):
    return np.mean((coupled.periods > 0) & (coupled.periods <= REGULAR))


def against(coupled, other):
    gain = regular_share(coupled) - regular_share(other)
    return "-" if gain > MARGIN + 1e-9 else "+" if gain < -MARGIN - 1e-9 else "o"


def cell(symbols):
    found = "".join(symbols)
    return "".join(symbol for symbol in "-o+" if symbol in found)


def table_1_row(rates, levels, patches, points):
    return [
        cell(against_one_patch(diagram(rule, r, patches, points, level)) for r in rates for level in levels)
        for rule in RULES
    ]


def chaotic_column(rule, patches, points):
    equal = {r: diagram(rule, r, patches, points, EQUAL[0]) for r in CHAOTIC}
    unequal = [
        cell(against(diagram(rule, r, patches, points, level), equal[r]) for r in CHAOTIC for level in levels)
        for levels in (ASYMMETRIC, UNEQUAL)
    ]
    return [against_one_patch(equal[3]), cell(against(equal[r], equal[3]) for r in (4, 5)), *unequal]


def show(title, names, published, found):
    pairs = [list(zip(theirs.split(), ours, strict=True)) for theirs, ours in zip(published, found, strict=True)]
    rows = [
        [name, *(f"{a:<3} | {b:<3}{' ' if a == b else '*'}" for a, b in row)]
        for name, row in zip(names, pairs, strict=True)
    ]
    cells = [pair for row in pairs for pair in row]
    same, within = sum(a == b for a, b in cells), sum(set(a) <= set(b) for a, b in cells)
    print(f"\n{title} (theirs | ours, * where they differ)\n{columns(['', *RULES], rows, '<' * 6)}")
    print(f"{same} of {len(cells)} cells are the same; in {within} we find every symbol of theirs.")


def show_tables(points):
    found = [table_1_row(rates, levels, 2, points) for rates, levels, _ in TABLE_1.values()]
    show("Table 1, 2 patches", TABLE_1, [row[2] for row in TABLE_1.values()], found)
    names = ("r = 3", "r = 4 and 5", "asymmetry", "heterogeneity")
    for title, patches, paper in (("Table 2", 2, 2), ("Table 3", 25, 25), ("Section 3.4, beside Table 3", 4, 25)):
        found = zip(*(chaotic_column(rule, patches, points) for rule in RULES), strict=True)
        show(f"{title}, {patches} patches", names, TABLES_2_AND_3[paper], found)
    found = [table_1_row(rates, EQUAL, 25, points) for rates in (STABLE, PERIODIC)]
    show("Section 3.1, 25 identical patches", ("equilibrium", "periodic"), ("o o o o+ o", "o o o o o"), found)


def threshold(parameter, stable, unstable, patches=2, **fixed):
    """By bisection, where identical patches that start beside their equilibrium no longer return to it."""
    while abs(unstable - stable) > 2e-5:
        middle = (stable + unstable) / 2
        model = RickerModel(patches=patches, **fixed, **{parameter: middle})
        run = model.simulate(start=np.linspace(99.9999, 100.0001, patches))
        stable, unstable = (middle, unstable) if np.abs(run.sizes - 100).max() < 1e-4 else (stable, middle)
    return (stable + unstable) / 2


def show_thresholds():
    cases = [
        ("DD2, r = 1.6: a", "0.27", 4 / 15, threshold("intensity", 0, 1, rule="DD2", r=1.6)),
        ("DD2, a = 1: r", "1.3", 9 / 7, threshold("r", 1, 2, rule="DD2", intensity=1)),
        ("DD1, a = 1: r", "-", 9 / 7, threshold("r", 1, 2, rule="DD1", intensity=1)),
        ("DD2, a = 1, 25 patches: r", "1.5", 1 + 96 / 221, threshold("r", 1, 2, rule="DD2", intensity=1, patches=25)),
    ]
    rows = [[name, theirs, f"{linear:.4f}", f"{ours:.4f}"] for name, theirs, linear, ours in cases]
    print(columns(["The equilibrium at K is lost at", "theirs", "linearised", "ours"], rows, "<>>>"))
    run = RickerModel(rule="DD2", r=1.6, intensity=0.3).simulate()
    print(
        f"At a = 0.3, DD2 has period {run.period} and synchrony {run.synchrony:.3f}, and the total varies by "
        f"{np.ptp(run.sizes.sum(axis=1)):.0e}. Theirs: a 2-cycle out of phase, with a constant total."
    )
    run = RickerModel(rule="DD1", r=1.5, intensity=1).simulate(start=[99, 101])
    sizes = " and ".join(f"{size:.1f}" for size in run.sizes[-1])
    print(
        f"Under DD1 at a = 1 the patches first part into unequal equilibria ({sizes} at r = 1.5). They begin to "
        f"fluctuate at r = {first_fluctuation():.2f}. Theirs: 1.8, which is about fluctuation."
    )


def first_fluctuation(steady=1.5, moving=1.8):
    """By bisection, the r beyond which two patches under DD1 reach no equilibrium."""
    while moving - steady > 2e-3:
        middle = (steady + moving) / 2
        run = RickerModel(rule="DD1", r=middle, intensity=1).simulate(start=[99, 101])
        steady, moving = (middle, moving) if run.period == 1 else (steady, middle)
    return (steady + moving) / 2


def under_noise(rule, correlation):
    """The synchrony of 25 chaotic patches that move as one without noise, at each size of the noise."""
    intensity = {"DI1": 0.4, "DD1": 0.6}[rule]
    return [
        RickerModel(rule=rule, r=3, patches=25, intensity=intensity, noise=sd, noise_correlation=correlation * (sd > 0))
        .simulate(generations=2000)
        .synchrony
        for sd in NOISES
    ]


def show_noise():
    print("\nSection 4: synchrony of 25 chaotic patches (r = 3) under environmental noise of each SD.")
    print("Theirs, after Heino et al.: noise can break the synchrony of chaotic populations.")
    rows = [
        [rule, f"{correlation:g}", *(f"{value:.2f}" for value in under_noise(rule, correlation))]
        for rule, correlation in WEATHERS
    ]
    print(columns(["rule", "noise's correlation", *map(str, NOISES)], rows, "<" + ">" * (1 + len(NOISES))))


def draw_figures(points, out):
    drawn = style.figure(10, 10.5)
    grid = drawn.subplots(3, 2).ravel()
    panels = [
        ("Fig. 2a: DD2, r = 1.6", diagram("DD2", 1.6, 2, points), 2),
        ("Fig. 2b: DI1, r = 2.6, K = 100 and 25", diagram("DI1", 2.6, 2, points, (1, 25)), 2),
        ("Fig. 3a: DI2, r = 3", diagram("DI2", 3.0, 2, points), 1),
        ("Fig. 3b: DI2, r = 5", diagram("DI2", 5.0, 2, points), 1),
    ]
    for ax, (title, coupled, patch) in zip(grid, panels, strict=False):
        ricker_plots.plot_bifurcation(coupled, patch=patch, ax=ax)
        ax.set_title(title)
    many = diagram("DI2", 2.6, 25, points)
    ricker_plots.plot_bifurcation_synchrony(many, ax=grid[4])
    ricker_plots.plot_bifurcation(many, ax=grid[5])
    grid[4].set_title("Fig. 4: DI2, r = 2.6, 25 patches")
    grid[5].set_title("The sizes behind Fig. 4")
    out.mkdir(parents=True, exist_ok=True)
    style.save(drawn, out / "ylikarjula-figures.png")


def show_figures(points):
    print("\nFig. 2b. Theirs: 4-cycles, 2-cycles, equilibrium, then quasiperiodicity and long cycles. Ours:")
    print(diagram("DI1", 2.6, 2, points, (1, 25)))
    low, high = (regular_share(diagram("DI2", r, 2, points)) for r in (3.0, 5.0))
    print(f"\nFig. 3. Theirs: the periodic region grows from r = 3 to 5. Ours: from {low:.0%} to {high:.0%}.")
    many = diagram("DI2", 2.6, 25, points)
    table = many.table
    scattered = table[table["synchrony"] < 0.99]
    print(
        "\nFig. 4. Theirs: 4-cycles, with scattered synchrony until the number is very high, then in phase. Ours: "
        f"{np.mean(many.periods == 4):.0%} are 4-cycles; synchrony runs from {scattered['synchrony'].min():.2f} to "
        f"{scattered['synchrony'].max():.2f} up to a number of {scattered['intensity'].max():g}, then over 0.99."
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--points", type=int, default=50, help="intensities in each diagram of the tables (default: 50)"
    )
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="draw Figs. 2 to 4 into this folder")
    args = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        show_thresholds()
        show_figures(4 * args.points)
        show_tables(args.points)
        show_noise()
        if args.out:
            draw_figures(4 * args.points, args.out)


if __name__ == "__main__":
    main()
