"""No output replaces an input or other work unasked, and no result is lost to a failure of printing or saving."""

import argparse
import errno
import io
import json
import shutil
import sys
from pathlib import Path

import pytest
from studies import VALUES, small_study

import fem_diffusion as fd
from fem_diffusion import cli
from fem_diffusion.cli import outputs

STORED = Path(__file__).parents[1] / "inference" / "format_1"
pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("outputs") / "study"
    small_study().simulate(VALUES, seed=1, out=path)
    (path / "values.json").write_text(json.dumps(VALUES))
    (path / "counts.csv").write_text("site,time,count\n1,1,4\n")
    (path / "from_r.csv").write_bytes(b'"site","soil","area"\r\n"A","peat",4\r\n')
    for name in ("photo.png", "land.tif", "notes.html"):
        (path / name).write_text("someone's work")
    for name in ("fit.h5", "bootstrap.h5"):
        shutil.copy(STORED / name, path)
    return path


@pytest.fixture
def folder(original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(original, tmp_path / "work"))
    return Path.cwd()


@pytest.fixture
def quick_fit(small_fit, monkeypatch):
    monkeypatch.setattr(fd.Study, "fit", lambda *args, **keywords: small_fit)
    return small_fit


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


PREDICT = "predict study.toml --at values.json"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit study.toml --out captures.csv", "captures.csv: is an input"),
        ("fit study.toml --out ../work/captures.csv --overwrite", "is an input"),
        ("fit study.toml --out study.toml", "is an input"),
        ("fit study.toml --mesh fit.h5 --out fit.h5", "is an input"),
        ("fit study.toml --out bootstrap.h5", "another kind (bootstrap)"),
        ("fit study.toml --out " + "0" * 300, "too long"),
        ("check study.toml --save-mesh fit.h5", "another kind (fit)"),
        ("check study.toml --plot photo.png", "not an earlier result"),
        ("check study.toml --plot a.png --save-mesh a.png", "for both"),
        (f"{PREDICT} --out searches.csv", "is an input"),
        (f"{PREDICT} --out from_r.csv", "not an earlier result"),
        (f"{PREDICT} --what density --days 1 --release A --out land.tif", "not an earlier result"),
        ("scenario study.toml --at values.json --paint wood=land.tif --out land.tif --overwrite", "is an input"),
        ("tracks study.toml --at values.json --release A --out captures.csv", "is an input"),
        ("design study.toml --at values.json --out counts.csv", "not an earlier result"),
        ("report study.toml --out notes.html", "not an earlier result"),
        ("gof study.toml --bootstrap 5 --out bootstrap.h5", "untouched"),
        ("simulate study.toml --at values.json --out .", "is an input"),
        ("census synchrony counts.csv --demographic-variance 1 --table counts.csv", "is an input"),
        ("census dispersal counts.csv --connectivity ring --out fit.h5", "another kind (fit)"),
        ("census ricker --rule DD2 --r 1.6 --table counts.csv", "not an earlier result"),
    ],
)
def test_an_output_is_refused_before_any_work(line, words, folder, capsys, monkeypatch):
    monkeypatch.setattr(fd.Study, "load", None)
    before = contents(folder)
    assert cli.main(line.split()) == 2
    assert words in capsys.readouterr().err
    assert contents(folder) == before


@pytest.mark.parametrize(
    "line",
    [
        "fit study.toml --out fit.h5",
        f"fit study.toml --out {'0' * 245}.h5",
        "census ricker --rule DD2 --r 1.6 --intensity 0.3 --table run.csv --out run.h5",
        "census ricker --rule DD2 --r 1.6 --intensity 0.1 0.3 --bifurcation intensity --points 2 --table diagram.csv",
        "check study.toml --save-mesh mesh.h5 --plot map.svg",
        f"{PREDICT} --days 2 --out table.csv",
        f"{PREDICT} --what transitions --days 2 --matrix --out table.csv",
        f"{PREDICT} --what density --days 2 --release A --out map.gpkg",
        f"{PREDICT} --what density --days 2 --release A --cell 50 --out map.tif",
        "tracks study.toml --at values.json --release A --days 1 --animals 1 --cell 20 --out tracks.csv",
    ],
)
def test_a_command_may_be_repeated(line, folder, quick_fit):
    assert [cli.main(line.split()) for _ in range(2)] == [0, 0]


def test_other_work_is_replaced_when_asked(folder, quick_fit):
    with pytest.raises(fd.InputError, match="overwrite=True"):
        quick_fit.save("counts.csv")
    quick_fit.save("counts.csv", overwrite=True)
    assert cli.main(["fit", "study.toml", "--out", "bootstrap.h5", "--overwrite"]) == 0
    assert fd.Fit.load("counts.csv").loglik == fd.Fit.load("bootstrap.h5").loglik == quick_fit.loglik


def test_every_option_that_writes_a_file_is_checked():
    def unknown(parser):
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                yield from (name for each in action.choices.values() for name in unknown(each))
            elif (action.help or "").startswith(("save ", "draw ", "write ", "where to write")) and action.nargs != 0:
                yield action.dest

    assert set(unknown(cli._parser())) == set(outputs._OPTIONS)


@pytest.mark.parametrize("line", ["profile empty.h5", "loglik study.toml --at empty.h5", "census show empty.h5"])
def test_an_empty_file_is_called_empty(line, folder, capsys):
    Path("empty.h5").touch()
    assert cli.main(line.split()) == 2
    assert "empty.h5: is empty" in capsys.readouterr().err


def test_a_fit_is_saved_though_it_cannot_be_printed(folder, quick_fit, capsys, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        assert cli.main(["fit", "study.toml", "--out", "new.h5", "--quiet"]) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert "could not be printed (No space left" in message
    assert fd.Fit.load("new.h5").loglik == quick_fit.loglik


def test_a_fit_is_printed_though_it_cannot_be_saved(folder, quick_fit, capsys, monkeypatch):
    def refuse(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", refuse)
    assert cli.main(["fit", "study.toml", "--out", "new.h5"]) == 2
    assert f"{quick_fit.loglik:.2f}" in capsys.readouterr().out
