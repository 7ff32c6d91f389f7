"""A notebook, run by a real kernel on loopback, shows figures, tables and progress."""

import base64
import io
import json
import os
import sys

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("ipykernel")
image = pytest.importorskip("matplotlib.image")

CELLS = {
    "table": "import fem_diffusion as fd\nfit = fd.Fit.load('fit.h5')\nfit",
    "figure": "fd.plots.estimates(fit)",
    "progress": "replicates = fit.bootstrap(6, seed=1, workers=2)",
    "loop": (
        "from fem_diffusion.progress import stage\n"
        "for name in ['first', '<b>last</b>']:\n    with stage(name, total=4) as step:\n        step(3)"
    ),
    "quiet": "import logging\nlogging.getLogger('fem_diffusion').setLevel('WARNING')\nwith stage('Hidden'):\n    pass",
    "pyplot": "import matplotlib.pyplot as plt\nplt.close(plt.figure())\nfd.plots.study(fit.study)",
}


@pytest.fixture(scope="module")
def shown(small_fit, tmp_path_factory):
    """What each cell shows, as a list of its outputs' forms."""
    folder = tmp_path_factory.mktemp("notebook")
    small_fit.save(folder / "fit.h5")
    kernel = folder / "kernels" / "this-python"
    kernel.mkdir(parents=True)
    line = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": line, "display_name": "Python", "language": "python"}))
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in CELLS.values()])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
        for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
            patch.setenv(name, str(folder))
        client = nbclient.NotebookClient(notebook, kernel_name=kernel.name, timeout=600, startup_timeout=180)
        client.km = client.create_kernel_manager()
        client.km.ip = "127.0.0.1"
        client.execute(cwd=str(folder))
    outputs = [[output.data for output in cell.outputs if "data" in output] for cell in notebook.cells]
    return dict(zip(CELLS, outputs, strict=True))


def test_a_fit_shows_as_a_table(shown):
    page = shown["table"][-1]["text/html"]
    assert "<table" in page
    assert "mu" in page


@pytest.mark.parametrize("cell", ["figure", "pyplot"])
def test_a_figure_shows_once_whether_or_not_pyplot_is_in_use(shown, cell):
    (png,) = [forms["image/png"] for forms in shown[cell] if "image/png" in forms]
    pixels = image.imread(io.BytesIO(base64.b64decode(png)))
    assert pixels.shape[1] > 600
    assert pixels[..., :3].std() > 0.05


def test_a_bar_shows_by_default(shown):
    (bar,) = shown["progress"]
    assert bar["text/html"].startswith('<progress value="1.000"></progress> Bootstrap: 6 of 6 done')


def test_a_cell_has_one_bar_and_names_stay_text(shown):
    (bar,) = shown["loop"]
    assert bar["text/html"].startswith('<progress value="0.750"></progress> &lt;b&gt;last&lt;/b&gt;: 3 of 4 done')


def test_the_log_level_turns_the_bar_off(shown):
    assert shown["quiet"] == []
