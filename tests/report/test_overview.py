import numpy as np
import pandas as pd
import pytest
from shapely import box

from fem_diffusion.mesh.triangulate import triangulate
from fem_diffusion.readers import build_study
from fem_diffusion.report.overview import plot_overview

agg = pytest.importorskip("matplotlib.backends.backend_agg")
NAMES = r"$\bad{$", "_wood"


def study(reach):
    habitats = {NAMES[0]: box(0, 0, reach, 1000) - box(400, 400, 600, 600), NAMES[1]: box(0, 1000, reach, 1200)}
    sites = {"$x^$": box(100, 100, 200, 200), "b": box(700, 100, 800, 200)}
    captures = pd.DataFrame({"individual": list("iiijj"), "time": [1, 2, 3, 1, 2], "site": ["$x^$", *"bbb", "$x^$"]})
    return build_study({"habitats": habitats, "sites": sites}, {"captures": captures, "searches": "all"})


def test_names_stay_text_and_everything_is_counted():
    data = study(1000)
    mesh = triangulate(data.landscape, max_triangles=1000)
    figure = plot_overview(data, mesh)
    agg.FigureCanvasAgg(figure).draw()
    (ax,) = figure.axes
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == [*NAMES, f"{len(mesh)} triangles", "2 sites", "2 moves between sites"]


def test_habitats_are_filled_and_holes_are_not():
    figure = plot_overview(study(1000))
    canvas = agg.FigureCanvasAgg(figure)
    canvas.draw()
    column, row = figure.axes[0].transData.transform([(500, 500), (500, 800), (500, 1100)]).astype(int).T
    colours = np.asarray(canvas.buffer_rgba())[::-1][row, column, :3]
    assert colours.tolist() == [[255, 255, 255], [0xE8, 0xE8, 0xE8], [0x77, 0xAA, 0xDD]]


def test_a_wide_map_gets_a_close_up_unless_axes_are_given():
    data = study(20_000)
    whole, close = plot_overview(data).axes
    assert np.ptp(close.get_xlim()) < 1500 < np.ptp(whole.get_xlim())
    ax = type(whole.figure)().add_subplot()
    assert plot_overview(data, ax=ax).axes == [ax] and len(ax.patches) >= 3


def legend_of(figure):
    agg.FigureCanvasAgg(figure).draw()
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_traps_batches_and_rasters_are_shown():
    canopy = {"file": np.arange(9.0).reshape(3, 3), "west": 0, "north": 300, "cell": 100}
    sites = {"a": box(50, 50, 55, 55), "b": box(250, 200, 255, 205)}
    landscape = {"habitats": {"land": box(0, 0, 300, 300)}, "sites": sites, "rasters": {NAMES[0]: canopy}}
    tables = {
        "releases": pd.DataFrame({"batch": ["pink"], "time": 0, "count": 30, "x": 150, "y": 150}),
        "captures": pd.DataFrame({"batch": ["pink"], "time": 2, "site": "a", "count": 4}),
        "traps": pd.DataFrame({"site": ["a", "b"], "start": 0, "end": 2}),
    }
    figure = plot_overview(build_study(landscape, tables))
    assert legend_of(figure) == ["land", "2 sites", "2 traps", "30 animals released in batches"]
    assert figure.axes[1].get_title("left") == NAMES[0]


def test_positions_are_shown_with_their_moves():
    captures = pd.DataFrame({"individual": list("iij"), "time": [1, 2, 1], "x": [20, 60, 70], "y": [30, 40, 80]})
    landscape = {"habitats": {"land": box(0, 0, 120, 120)}, "sites": {"a": box(10, 10, 100, 100)}}
    data = build_study(landscape, {"captures": captures, "searches": "all", "position_error": 2})
    assert legend_of(plot_overview(data)) == ["land", "1 site", "3 positions", "1 move between positions"]
