"""How the cost of one likelihood grows with the animals and with the mesh. Run as a module, it redraws the figure."""

from pathlib import Path

import numpy as np

import fem_diffusion as fd
from benchmarks.baselines import jittered
from benchmarks.harness import Row
from benchmarks.likelihood import call_seconds, solver_seconds, with_animals
from fem_diffusion.report import style

FIGURE = Path(__file__).parents[1] / "docs" / "images" / "growth.png"


def on_mesh(study, max_edge):
    study = study.with_mesh(max_edge=max_edge, refine=False)
    return study._evaluator.space.size, solver_seconds(study, jittered(0), 5)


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
