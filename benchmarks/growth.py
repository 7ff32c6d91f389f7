"""How the cost of one likelihood grows with the animals and with the mesh. Run as a module, it redraws the figure."""

from pathlib import Path

import numpy as np
from fem_diffusion.likelihood.batched import evaluate

import fem_diffusion as fd
from benchmarks.baselines import jittered
from benchmarks.harness import Row, seconds
from benchmarks.likelihood import call_seconds, with_animals
from fem_diffusion.inference.given import resolve_given
from fem_diffusion.report import style

FIGURE = Path(__file__).parents[1] / "docs" / "images" / "growth.png"


def on_mesh(study, max_edge):
    study = study.with_mesh(max_edge=max_edge, refine=False)
    _, rates, plan, solution = study._evaluator.solve(resolve_given(jittered(0), study._data.landscape))
    return solution.solver.space.size, seconds(lambda _: evaluate(plan, solution.solver, rates), 5)


def measure():
    study = fd.Study.example("meadows")
    animals = [(count, call_seconds(with_animals(study, count), 9)[0]) for count in (100, 300, 1000, 3000, 10_000)]
    return {"animals": np.array(animals), "unknowns": np.array([on_mesh(study, m) for m in (900, 150, 100, 65, 45)])}


def run():
    return [
        Row(f"Growth of the time with the {name}", f"power {np.polyfit(*np.log(points).T, 1)[0]:.2f}", "", None)
        for name, points in measure().items()
    ]


if __name__ == "__main__":
    drawn = style.figure(7.5, 3)
    for ax, (name, points) in zip(drawn.subplots(1, 2, sharey=True), measure().items(), strict=True):
        x, y = points.T
        style.axes(ax).loglog(x, y, marker="o", label="measured", **style.line(0))
        ax.loglog(x, y[0] * x / x[0], ":", color=style.GREY, label="in proportion")
        ax.set(xlabel=name.capitalize(), ylabel="Seconds for one likelihood")
        style.log_ticks(ax.xaxis, ax.get_xlim())
        ax.label_outer()
    style.log_ticks(ax.yaxis, ax.get_ylim())
    ax.legend(frameon=False)
    style.save(drawn, FIGURE, dpi=130)
