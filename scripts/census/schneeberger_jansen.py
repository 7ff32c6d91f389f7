"""Rerun the experiments of Schneeberger & Jansen (2006), and print ours beside theirs.

    python scripts/census/schneeberger_jansen.py [--replicates N] [--out FOLDER]

All counts are simulated and exact. They are centred on their overall mean and fitted by the paper's estimator.
Where the paper does not give a setting, it is its usual one: a ring of eight patches, a = 0.5 and m = 0.1. With --out,
Figs. 2 to 6 are drawn.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.linalg import qr
from scipy.special import ndtr

from fem_diffusion import census, text
from fem_diffusion.census import Connectivity
from fem_diffusion.census.dispersal.modes import Estimator, Modes
from fem_diffusion.report import dispersal_plots, style

A, M, SETTLING = 0.5, 0.1, 50
LEVELS = (0.9, 0.95, 0.99)
TIMES, PATCHES = (60, 100, 300, 1000), (4, 8, 16, 32, 64)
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


def echelon_modes(layout):
    """Eigenvectors as algebra by hand gives them: those of a repeated eigenvalue are not orthogonal."""
    modes = Modes.of(layout)
    basis = modes.basis.copy()
    for members in (modes.group == group for group in range(len(modes.eigenvalues))):
        own = basis[:, members]
        leading = qr(own.T.round(9), pivoting=True)[2][: own.shape[1]]
        basis[:, members] = own @ np.linalg.inv(own[leading])
    return Modes(basis, np.linalg.inv(basis), modes.eigenvalues[modes.group], np.arange(len(basis)))


def table_1(replicates):
    """For each geometry: 64 var(λ) in the paper and here, then 10⁴ var(m) there, here, in theory and by hand."""
    rows = []
    for name, layout, spread, variance in TABLE_1:
        series = simulated(replicates, censuses=1000, true=layout)
        ours, by_hand = (estimates(series, modes)[1].var() for modes in (Modes.of(layout), echelon_modes(layout)))
        variances = 1e4 * np.array([ours, long_series_variance(layout, A, M, 1000), by_hand])
        rows.append((name, spread, 64 * layout.eigenvalue_variance, variance, *variances))
    return rows


def detectable(replicates):
    """a, and the smallest detectable m in per cent at T = 1000: in the paper, here and in theory."""
    return [
        (a, theirs, 100 * power(RING, replicates, a=a).table["detectable"][0],
         196 * np.sqrt(long_series_variance(RING, a, 0, 1000)))
        for a, theirs in ((0.5, 5), (0.9, 1.8))
    ]  # fmt: skip


def widths(result):
    return (result.table["upper"] - result.table["lower"]).to_numpy()


def narrowing(replicates, times=TIMES, patches=PATCHES):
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


def simulated(replicates, *, censuses=300, true=RING, noise=None, grow=None, m=None, start=None):
    """Series of Eq. 7 as (censuses, replicates, patches), which may break an assumption of the method.

    `grow(x, f)` and `m(f)` may change with the fraction f of the series that has passed. `noise` reshapes white noise.
    """
    shocks = np.random.default_rng(2).standard_normal((SETTLING + censuses, replicates, len(true)))
    shocks, x = noise(shocks) if noise else shocks, np.zeros(shocks.shape[1:])
    series = np.empty((censuses, *x.shape))
    for t in range(-SETTLING, censuses):
        x, passed = x + start if start and t == 0 else x, max(t, 0) / (censuses - 1)
        series[max(t, 0)] = x
        y = np.maximum((grow(x, passed) if grow else A * x) + shocks[t + SETTLING], getattr(grow, "floor", -np.inf))
        x = y + (m(passed) if m else M) * y @ true.matrix
    return series


def estimates(series, modes):
    """a and m from each replicate. A mode that gets no noise is left out, as `fit_dispersal` does."""
    estimator = Estimator.of(modes, np.ones(len(series), bool), "overall")
    psi = estimator.centred(modes.transform(series[..., None]))
    varying = np.bincount(modes.group, psi[:, 0, :, 0].std(axis=0)) > 1e-9
    line = replace(estimator, weights=estimator.weights * varying).fit(psi)
    return line.A.ravel(), line.M.ravel()


def trial(replicates, *, assumed=RING, **changes):
    return estimates(simulated(replicates, **changes), Modes.of(assumed))


def width(found, level=0.95):
    return np.ptp(np.quantile(found, [(1 - level) / 2, (1 + level) / 2]))


class Logistic:
    """r N (1 - N / K) with r = 2 - a, as a deviation from its equilibrium, in the unit of the noise."""

    def __init__(self, equilibrium):
        self.floor = -equilibrium

    def __call__(self, x, passed):
        return np.maximum(A * x + (1 - A) * x**2 / self.floor, self.floor)


def uniform(shocks):
    """Noise spread evenly between -1 and 1."""
    return 2 * ndtr(shocks) - 1


def paired(shocks):
    return shocks[..., [0, 0, 1, 1, 2, 2, 3, 3]]


def held(steps):
    return lambda shocks: shocks[np.arange(len(shocks)) // steps * steps]


TRIALS = {
    "Logistic growth, uniform noise up to 1% of the mean": ("the same", {"grow": Logistic(100), "noise": uniform}),
    "The same, up to 50%": ("a, m slightly high", {"grow": Logistic(2), "noise": uniform}),
    "The same, up to 100%": ("a, m slightly high", {"grow": Logistic(1), "noise": uniform}),
    "a rises from 50% to 150%": ("a, m negligibly high", {"grow": lambda x, f: A * (0.5 + f) * x}),
    "m rises from 50% to 150%": ("the same", {"m": lambda f: M * (0.5 + f)}),
    "Two links too many assumed": ("m +50 to 65%, width over +50%, a the same", {"assumed": CROSSED}),
    "Two links overlooked": ("m -50%, width below -50%, a the same", {"true": CROSSED}),
    "Pairs of patches share their noise": ("a the same, width changed a little", {"noise": paired}),
    "Noise held for 2 steps": ("m low, width lower, a high", {"noise": held(2)}),
    "Noise held for 5 steps": ("more so; may miss the true m", {"noise": held(5)}),
    "Start 10 SD below the equilibrium": ("a, m high", {"start": -10}),
    "The same, with T = 60": ("a, m higher", {"start": -10, "censuses": 60}),
}  # fmt: skip


def robustness(replicates):
    """Section 4.1, at T = 300. For each trial: the change in a, in m and in the width of m's interval, as a share of
    those without the fault; whether the interval holds the true m; and what the paper found.

    A wrong connectivity is compared with the right one on the same counts.
    """
    rows = []
    for name, (theirs, changes) in TRIALS.items():
        true = changes.get("true", RING)
        plain = trial(replicates, censuses=changes.get("censuses", 300), true=true, assumed=true)
        a, m = trial(replicates, **changes)
        lower, upper = np.quantile(m, [0.025, 0.975])
        ratios = np.median(a) / np.median(plain[0]), np.median(m) / np.median(plain[1]), width(m) / width(plain[1])
        rows.append((name, *(ratio - 1 for ratio in ratios), lower < M < upper, theirs))
    return rows


def show(title, header, rows, align):
    cells = [
        [cell if isinstance(cell, str) else text.figure(cell, 4 if cell % 0.05 < 1e-9 else 3) for cell in row]
        for row in rows
    ]
    print(f"{title}\n\n{text.columns(header, cells, align)}\n", flush=True)


def panels(rows, columns):
    drawn = style.figure(4.6 * columns, 3.6 * rows)
    return drawn, [style.axes(ax) for ax in drawn.subplots(rows, columns, squeeze=False).flat]


def by_level(ax, x, found, scale=1):
    """The width of each level's interval against x."""
    for index, level in enumerate(LEVELS):
        widths = [scale * width(each, level) for each in found]
        ax.plot(x, widths, label=f"{level:.0%}", **style.points(index) | style.line(index))
    ax.legend(frameon=False)


def figure_2(replicates):
    """The bootstrap's interval, from one series cut to each length."""
    drawn, (ax,) = panels(1, 1)
    times, found = (50, 100, 200, 300, 500, 1000), []
    for censuses in times:
        counts = census.simulate_dispersal(RING, a=A, m=M, censuses=censuses, seed=1)
        fit = census.fit_dispersal(counts, RING, method="yule-walker", centre="overall", replicates=replicates)
        found.append(fit.replicates["m"])
    by_level(ax, times, found, 100 / M)
    ax.axhline(200, color=style.GREY, linewidth=0.8)
    ax.set(xlabel="Censuses", ylabel="Width of m's interval, % of m", title="Fig. 2: bootstrap", ylim=(0, None))
    return drawn


def figure_3(replicates):
    counts = census.simulate_dispersal(RING, a=A, m=M, censuses=300, mean=0, sigma=5, start=-10, seed=1)
    return dispersal_plots.plot_dispersal(
        census.fit_dispersal(counts, RING, method="yule-walker", replicates=replicates)
    )


def figure_4(replicates):
    drawn, axes = panels(2, 2)
    a, m = trial(replicates, censuses=60)
    for ax, letter, name, found, truth in zip(axes, "ab", "ma", (m, a), (M, A), strict=False):
        ax.hist(found, bins=40, **style.bars(0))
        ax.axvline(truth, label="True value", **style.line(1))
        ax.set(xlabel=f"Estimate of {name}", ylabel="Series", title=f"Fig. 4{letter}: 60 censuses")
        ax.legend(frameon=False)
    rates = np.linspace(0, 0.2, 5)
    for ax, letter, growth in zip(axes[2:], "cd", (0.5, 0.9), strict=True):
        options = {"censuses": 1000, "grow": lambda x, f, growth=growth: growth * x}
        found = [trial(replicates, m=lambda f, rate=rate: rate, **options)[1] for rate in rates]
        for index, level in enumerate((0.95, 0.9)):
            limits = np.quantile(found, [(1 - level) / 2, (1 + level) / 2], axis=1)
            ax.plot(rates, limits.T, **style.line(index))[0].set_label(f"{level:.0%} of the estimates")
        ax.plot(rates, rates, color=style.GREY, linewidth=0.8)
        ax.axhline(0, color=style.PALE, linewidth=1)
        ax.set_xticks(rates)
        ax.set(xlabel="True m", ylabel="Estimate of m", title=f"Fig. 4{letter}: a = {growth}, 1,000 censuses")
        ax.legend(frameon=False)
    return drawn


def figure_5(replicates):
    drawn, (left, right) = panels(1, 2)
    by_level(left, np.power(TIMES, -0.5), [trial(replicates, censuses=censuses)[1] for censuses in TIMES])
    left.set(xlabel="1 / √censuses", ylabel="Width of m's interval", title="Fig. 5a", xlim=(0, None), ylim=(0, None))
    rings = [Connectivity.ring(patches) for patches in PATCHES]
    found = [trial(replicates, censuses=100, true=ring, assumed=ring, grow=lambda x, f: 0.9 * x)[1] for ring in rings]
    by_level(right, PATCHES, found)
    right.set(xlabel="Patches", title="Fig. 5b: a = 0.9, 100 censuses", xscale="log", yscale="log")
    right.set_xticks(PATCHES, [str(patches) for patches in PATCHES])
    right.set_xticks([], minor=True)
    style.log_ticks(right.yaxis, right.get_ylim())
    return drawn


def figure_6(replicates):
    drawn, (left, right) = panels(1, 2)
    steps = (1, 2, 3, 5, 10)
    in_space = [[trial(replicates, censuses=T, noise=noise)[1] for noise in (paired, None)] for T in TIMES]
    in_time = [trial(replicates, noise=held(each))[1] for each in steps]
    for ax, x, pairs in ((left, TIMES, in_space), (right, steps, [(each, in_time[0]) for each in in_time])):
        for index, level in enumerate(LEVELS):
            change = [100 * (width(found, level) / width(plain, level) - 1) for found, plain in pairs]
            ax.plot(x, change, label=f"{level:.0%}", **style.points(index) | style.line(index))
        ax.axhline(0, color=style.PALE, linewidth=1)
        ax.legend(frameon=False)
    left.set(xlabel="Censuses", ylabel="Change in the width of m's interval, %", title="Fig. 6a: pairs share noise")
    right.set(xlabel="Steps for which the noise is held", title="Fig. 6b: 300 censuses")
    return drawn


FIGURES = {2: figure_2, 3: figure_3, 4: figure_4, 5: figure_5, 6: figure_6}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=2000, help="simulated series for each figure (default: 2000)")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="draw the figures into this folder")
    args = parser.parse_args(argv)
    show(
        "Table 1. The paper gives no a, m or T for it; ours are 0.5, 0.1 and 1000. (?) marks a guess at the geometry.\n"
        "The last column has eigenvectors that are not orthogonal, as the paper's may have been.",
        ["geometry", "64 var(λ), paper", "ours", "10⁴ var(m), paper", "ours", "theory", "not orthogonal"],
        table_1(args.replicates),
        "<>>>>>>",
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
        for number, draw in FIGURES.items():
            style.save(draw(args.replicates), args.out / f"schneeberger-{number}.png")


if __name__ == "__main__":
    main()
