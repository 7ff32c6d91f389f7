"""The README's figure: `python scripts/paper/readme_figure.py [--at BOOTSTRAP.h5] [--out FILE.png]`.

Model A is fitted to the simulated study `meadows` and bootstrapped, unless `--at` gives a saved result or values.
"""

import argparse
from pathlib import Path

import shapely

import fem_diffusion as fd
from fem_diffusion.report import style

README_FIGURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "readme.png"


def draw(study, at):
    figure = style.figure(13, 3.7)
    data, density, occupancy = figure.subplots(1, 3, width_ratios=(1.3, 1.3, 1))
    animal = study.predict(at)
    study.plot(data)
    animal.density(5, release="1").plot(density)
    animal.occupancy_over_time(20, release="1").plot(occupancy)
    legend = data.get_legend()
    data.legend(
        legend.legend_handles,
        [text.get_text() for text in legend.get_texts()],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    density.set_facecolor(density.images[0].cmap(0.0))
    occupancy.set(box_aspect=0.95, xticks=range(0, 21, 5), ylabel="")
    west, south, east, north = shapely.total_bounds(list(study.habitats.values()))
    for panel in (data, density):
        panel.set(xlim=(west, east), ylim=(south, north), xticks=[], yticks=[], xlabel="", ylabel="")
    titles = (
        "A habitat map and recaptures (simulated)",
        "Fitted density, 5 days after release at ★",
        "Probability, with 95% intervals",
    )
    for panel, title in zip((data, density, occupancy), titles, strict=True):
        panel.set_title(title, loc="left", fontsize="large")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--at", metavar="FILE", help="a saved bootstrap or fit, or a JSON file of values")
    parser.add_argument("--out", type=Path, default=README_FIGURE, metavar="FILE")
    args = parser.parse_args(argv)
    study = fd.Study.example("meadows")
    style.save(draw(study, args.at or study.bootstrap("A", replicates=100, seed=1)), args.out, dpi=105)


if __name__ == "__main__":
    main()
