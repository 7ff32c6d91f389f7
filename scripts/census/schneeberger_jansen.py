"""Rerun the experiments of Schneeberger & Jansen (2006), and print ours beside theirs.

    python scripts/census/schneeberger_jansen.py [--replicates N] [--out FOLDER]

All counts are simulated, and centred on their overall mean as in the paper. Where the paper does not give a setting,
it is its usual one: a ring of eight patches, a = 0.5 and m = 0.1.
"""

import argparse
from pathlib import Path

import numpy as np

from fem_diffusion import census, text
from fem_diffusion.census import Connectivity
from fem_diffusion.census.dispersal.modes import Estimator, Modes
from fem_diffusion.report import dispersal_plots, style

A, M, SETTLING = 0.5, 0.1, 50
RING = Connectivity.ring(8)
ROUND = [(i, (i + 1) % 8) for i in range(8)]


def quarters(links):
    """Eight patches, where a quarter of the dispersers take each link, as in the paper's Fig. 1C."""
    return Connectivity.from_graph([(*link, 0.25) for link in links], sites=range(8))


CROSSED = quarters([*ROUND, (0, 4), (2, 6)])
TABLE_1 = [
    ("ring", RING, 32, 7.2),
    ("chain (?)", Connectivity.chain(8), 32, 8.5),
    ("two hubs (?)", quarters([(0, 1), (0, 2), (0, 3), (0, 4), (4, 5), (4, 6), (4, 7)]), 13.75, 14.65),
    ("square with arms (?)", quarters([(1, 3), (3, 5), (5, 7), (7, 1), (0, 1), (2, 3), (4, 5), (6, 7)]), 12, 20.8),
    ("cube (?)", quarters([(i, i ^ bit) for i in range(8) for bit in (1, 2, 4)]), 12, 23.2),
    ("ring with two cross links (?)", CROSSED, 11, 27.9),
    ("island", Connectivity.island(8), 7, 40.1),
]
"""Each geometry with the paper's 64 var(λ) and 10⁴ var(m). The paper names only the ring and the island."""


def power(layout, replicates, *, a=A, m=M, censuses=1000):
    options = {"centre": "overall", "replicates": replicates, "seed": 1}
    return census.dispersal_power(layout, a=a, m=m, censuses=censuses, **options)


def long_series_variance(layout, a, m, censuses):
    """var(m) by the delta method, for a symmetric C. Each mode's estimate has the variance (1 - l²) / T."""
    values = layout.eigenvalues
    of_slope = (values - values.mean()) / (len(values) * values.var())
    of_intercept = 1 / len(values) - values.mean() * of_slope
    return ((of_slope - m * of_intercept) / a) ** 2 @ (1 - (a * (1 + m * values)) ** 2) / censuses


def table_1(replicates, rows=TABLE_1):
    """For each geometry: its name, then 64 var(λ) in the paper and here, then 10⁴ var(m) there, here and in theory."""
    return [
        (name, spread, 64 * layout.eigenvalue_variance, variance, 1e4 * power(layout, replicates).table["sd"][0] ** 2,
         1e4 * long_series_variance(layout, A, M, 1000))
        for name, layout, spread, variance in rows
    ]  # fmt: skip


def detectable(replicates):
    """a, and the smallest detectable m in per cent at T = 1000: in the paper, here and in theory."""
    return [
        (a, theirs, 100 * power(RING, replicates, a=a).table["detectable"][0],
         196 * np.sqrt(long_series_variance(RING, a, 0, 1000)))
        for a, theirs in ((0.5, 5), (0.9, 1.8))
    ]  # fmt: skip


def widths(result):
    return (result.table["upper"] - result.table["lower"]).to_numpy()


def narrowing(replicates, times=(60, 100, 300, 1000), patches=(4, 8, 16, 32, 64)):
    """Figs. 2, 4c and 5: what is measured, the paper's value, and ours."""
    by_time = widths(power(RING, replicates, censuses=times))
    by_patches = [widths(power(Connectivity.ring(n), replicates, a=0.9, censuses=100))[0] for n in patches]
    by_rate = widths(power(RING, replicates, m=[0.02, 0.1], censuses=300))
    return [
        ("Exponent of the width in T", -0.5, np.polyfit(np.log(times), np.log(by_time), 1)[0]),
        ("Exponent of the width in the number of patches", -0.4, np.polyfit(np.log(patches), np.log(by_patches), 1)[0]),
        ("Width at T = 300, in per cent of m = 0.1", 200, 100 * by_rate[1] / M),
        ("Width at m = 0.1 over that at m = 0.02", 1, by_rate[1] / by_rate[0]),
    ]


def trial(replicates, *, censuses=300, true=RING, assumed=RING, noise=None, grow=None, m=None, start=None):
    """The medians of a and m, and m's 2.5% and 97.5% points, when the counts break an assumption of the method.

    `grow(x, f)` and `m(f)` may change with the fraction f of the series that has passed. `noise` reshapes white noise.
    """
    shocks = np.random.default_rng(2).standard_normal((SETTLING + censuses, replicates, 8))
    shocks, x = noise(shocks) if noise else shocks, np.zeros((replicates, 8))
    series = np.empty((censuses, replicates, 8, 1))
    for t in range(-SETTLING, censuses):
        x, passed = x + start if start and t == 0 else x, max(t, 0) / (censuses - 1)
        series[max(t, 0), ..., 0] = x
        y = np.maximum((grow(x, passed) if grow else A * x) + shocks[t + SETTLING], getattr(grow, "floor", -np.inf))
        x = y + (m(passed) if m else M) * y @ true.matrix
    estimator = Estimator.of(Modes.of(assumed), np.ones(censuses, bool), "overall")
    line = estimator.fit(estimator.centred(estimator.modes.transform(series)))
    return np.median(line.A), np.median(line.M), *np.quantile(line.M, [0.025, 0.975])


class Logistic:
    """r N (1 - N / K) with r = 2 - a, as a deviation from its equilibrium, in standard deviations of the noise."""

    def __init__(self, equilibrium):
        self.floor = -equilibrium

    def __call__(self, x, passed):
        return np.maximum(A * x + (1 - A) * x**2 / self.floor, self.floor)


def held(steps):
    return lambda shocks: shocks[np.arange(len(shocks)) // steps * steps]


TRIALS = {
    "Logistic growth, noise 1% of the equilibrium": ("the same", {"grow": Logistic(100)}),
    "Logistic growth, noise 33% of the equilibrium": ("a, m slightly high", {"grow": Logistic(3)}),
    "Logistic growth, noise 100% of the equilibrium": ("a, m slightly high", {"grow": Logistic(1)}),
    "a rises from 50% to 150%": ("a, m negligibly high", {"grow": lambda x, f: A * (0.5 + f) * x}),
    "m rises from 50% to 150%": ("the same", {"m": lambda f: M * (0.5 + f)}),
    "Two links too many assumed": ("m +50 to 65%, width over +50%, a the same", {"assumed": CROSSED}),
    "Two links overlooked": ("m -50%, width below -50%, a the same", {"true": CROSSED}),
    "Pairs of patches share their noise": (
        "a the same, width changed a little",
        {"noise": lambda s: s[..., [0, 0, 1, 1, 2, 2, 3, 3]]},
    ),
    "Noise held for 2 steps": ("m low, width lower, a high", {"noise": held(2)}),
    "Noise held for 5 steps": ("more so; may miss the true m", {"noise": held(5)}),
    "Start 10 SD below the equilibrium": ("a, m high", {"start": -10}),
    "The same, with T = 60": ("a, m higher", {"start": -10, "censuses": 60}),
}  # fmt: skip


def robustness(replicates, names=TRIALS):
    """Section 4.1, at T = 300. For each trial: the change in a, in m and in the width of m's interval, as a share of
    those without the fault; whether the interval holds the true m; and what the paper found."""
    rows, plain = [], {}
    for name in names:
        theirs, changes = TRIALS[name]
        censuses = changes.get("censuses", 300)
        a0, m0, lower0, upper0 = plain[censuses] = plain.get(censuses) or trial(replicates, censuses=censuses)
        a, m, lower, upper = trial(replicates, **changes)
        rows.append((name, a / a0 - 1, m / m0 - 1, (upper - lower) / (upper0 - lower0) - 1, lower < M < upper, theirs))
    return rows


def show(title, header, rows, align):
    cells = [
        [cell if isinstance(cell, str) else text.figure(cell, 4 if cell % 0.05 < 1e-9 else 3) for cell in row]
        for row in rows
    ]
    print(f"{title}\n\n{text.columns(header, cells, align)}\n", flush=True)


def draw_figures(replicates, folder):
    counts = census.simulate_dispersal(RING, a=A, m=M, censuses=300, mean=0, sigma=5, start=-10, seed=1)
    style.save(dispersal_plots.plot_dispersal(census.fit_dispersal(counts, RING)), folder / "schneeberger-3.png")
    planned = power(RING, replicates, m=[0.05, 0.1, 0.2], censuses=[30, 60, 100, 300, 1000])
    style.save(dispersal_plots.plot_dispersal(planned), folder / "schneeberger-5.png")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=2000, help="simulated series for each figure (default: 2000)")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="draw the figures into this folder")
    args = parser.parse_args(argv)
    show(
        "Table 1. The paper gives no a, m or T for it; ours are 0.5, 0.1 and 1000. (?) marks a guess at the geometry.",
        ["geometry", "64 var(λ), paper", "ours", "10⁴ var(m), paper", "ours", "theory"],
        table_1(args.replicates),
        "<>>>>>",
    )
    header = ["a", "paper", "ours", "theory"]
    show("The smallest detectable m at T = 1000, in per cent", header, detectable(args.replicates), ">>>>")
    show("How the 95% interval of m narrows", ["", "paper", "ours"], narrowing(args.replicates), "<>>")
    rows = [
        (name, *(f"{change:+.0%}" for change in changes), "yes" if holds else "no", theirs)
        for name, *changes, holds, theirs in robustness(args.replicates)
    ]
    show("Robustness, at T = 300", ["trial", "a", "m", "width", "holds m", "paper"], rows, "<>>><<")
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        draw_figures(args.replicates, args.out)


if __name__ == "__main__":
    main()
