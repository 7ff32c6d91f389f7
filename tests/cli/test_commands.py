"""The contract's commands, from files to JSON."""

import json

import pytest
from studies import VALUES, small_study

import fem_diffusion as fd
from fem_diffusion.cli import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("commands") / "study"
    small_study().simulate(VALUES, seed=1, out=path)
    (path / "values.json").write_text(json.dumps(VALUES))
    return path


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def command(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return command


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("check study.toml", "individuals captures sites searches triangles notes"),
        ("loglik study.toml --at values.json", "loglik segments warnings"),
        ("fit study.toml --model sexes", "loglik aic converged estimates warnings"),
        ("bootstrap study.toml --replicates 8 --seed 1 --out b.h5 --workers 1", "replicates failed estimates"),
        ("predict study.toml --at values.json --days 30", "occupancy"),
        ("simulate study.toml --at values.json --seed 2 --out again", "individuals captures"),
        ("tracks study.toml --at values.json --release A --days 2 --out t.csv --plot t.png", "warnings"),
        ("gof study.toml --at values.json --simulations 99 --plot gof.png", "p_value"),
        ("design study.toml --at values.json --out d.csv --plot d.png", "designs"),
    ],
)
def test_a_command_prints_one_json_object(run, line, keys):
    assert set(keys.split()) <= run(line).keys()


def test_a_saved_fit_stands_for_values(run):
    fitted = run("fit study.toml --out fit.h5")
    assert run("loglik study.toml --at fit.h5")["loglik"] == pytest.approx(fitted["loglik"], abs=1e-6)
    assert fd.Fit.load("fit.h5").estimates == fitted["estimates"]


def test_the_number_of_threads_changes_nothing(run):
    one, three = (run(f"loglik study.toml --at values.json --threads {count}") for count in (1, 3))
    fd.set_threads(None)
    assert one == three


def test_the_table_gives_units_intervals_and_the_lifetime(folder, capsys):
    assert main(["fit", str(folder / "study.toml")]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("95%", "AIC", "lifetime", "Numerical error"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.toml", "absent.toml"),
        ("fit study.toml --model edg", "edge"),
        ("fit study.toml --out nowhere/fit.h5", "nowhere"),
        ("loglik study.toml --at study.toml", "study.toml"),
        ("report study.toml --out page.txt", ".html"),
    ],
)
def test_bad_input_exits_2_with_a_message(folder, monkeypatch, capsys, line, words):
    monkeypatch.chdir(folder)
    assert main(line.split()) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and words in printed.err and "Traceback" not in printed.err
