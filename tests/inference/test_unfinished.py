"""An interrupted `fit --out` keeps its best values, and goes on from them."""

import json

import numpy as np
import pytest
from cjs import closed_study, histories

import fem_diffusion as fd
from fem_diffusion.cli import fitting, main
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.optimise import checkpoint as unfinished

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


class Killed(BaseException):
    """Nothing handles it, as with a kill."""


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs the command, and gives the (theta, loglik) of each evaluation. `stop` is raised at the seventh."""
    genuine = Likelihood.__call__
    (tmp_path / "study.toml").touch()
    monkeypatch.setattr(unfinished, "_EVERY", 0)

    def command(stop=None, seed=0):
        seen = []

        def evaluate(self, theta, weights, **options):
            if stop and len(seen) == 6:
                raise stop
            seen.append((theta, (point := genuine(self, theta, weights, **options)).loglik))
            return point

        monkeypatch.setattr(Likelihood, "__call__", evaluate)
        monkeypatch.setattr(fitting, "load_study", lambda args: closed_study(histories(seed=seed)))
        try:
            main(["fit", str(tmp_path / "study.toml"), "--out", str(tmp_path / "fit.h5")])
        except Killed:
            assert stop is Killed
        return seen

    return command


@pytest.mark.parametrize("stop", [KeyboardInterrupt, Killed])
def test_the_same_command_goes_on_from_the_kept_values(run, tmp_path, stop):
    seen, path = run(stop), tmp_path / "fit.h5.unfinished"
    kept = json.loads(path.read_text())
    assert (kept["theta"], kept["loglik"]) in [(theta.tolist(), loglik) for theta, loglik in seen]
    assert stop is Killed or kept["loglik"] == max(loglik for _, loglik in seen)
    assert not (tmp_path / "fit.h5").exists()
    for mistaken in (fd.Fit.load, closed_study(histories()).loglik):
        with pytest.raises(fd.InputError):
            mistaken(path)

    np.testing.assert_allclose(run()[0][0], kept["theta"])
    assert fd.Fit.load(tmp_path / "fit.h5").loglik == pytest.approx(closed_study(histories()).fit().loglik, abs=1e-3)
    assert not path.exists()


def test_the_values_of_other_data_are_not_taken_up(run, tmp_path):
    run(KeyboardInterrupt)
    assert np.array_equal(run(seed=1)[0][0], run(seed=1)[0][0])


def test_a_strange_file_of_that_name_is_left_alone(run, tmp_path):
    (path := tmp_path / "fit.h5.unfinished").write_text("my notes")
    run()
    assert path.read_text() == "my notes" and fd.Fit.load(tmp_path / "fit.h5").converged
