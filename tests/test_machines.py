"""What differs between machines: last digits, full disks, file locks, odd folder names, and the moment of Ctrl-C."""

import ctypes
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pandas as pd
import pytest
import shapely
from studies import SITES, small_study

import fem_diffusion as fd
from fem_diffusion import export, hdf5
from fem_diffusion.interrupts import never_lost
from fem_diffusion.progress import stage
from fem_diffusion.results.packing import pack
from fem_diffusion.results.rounding import same_within_rounding
from fem_diffusion.simulate.inputs import fitted_to

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


def study_moved_by(metres):
    return small_study(sites={name: shapely.transform(shape, lambda xy: xy + metres) for name, shape in SITES.items()})


@pytest.mark.parametrize(
    ("first", "rounded", "changed"),
    [
        (0.000393725757426604, 0.00039372575742660406, 0.000393726),
        (np.array([1.0, 0.0, np.nan]), np.array([1 + 2e-16, 1e-16, np.nan]), np.array([1.0, 1e-7, np.nan])),
        (shapely.Point(5e5, 7e6), shapely.Point(5e5, 7e6 + 2e-9), shapely.Point(5e5, 7e6 + 1e-3)),
        ({"draws": 20, "sd": (1.0,)}, {"draws": 20, "sd": (1 + 2e-16,)}, {"draws": 21, "sd": (1.0,)}),
        ("Mäki", "Mäki", "Maki"),
    ],
)
def test_rounding_is_told_from_a_change(first, rounded, changed):
    assert same_within_rounding(pack(first), json.loads(json.dumps(pack(rounded))))
    assert not same_within_rounding(pack(first), pack(changed))


def test_a_run_resumes_where_the_map_has_other_last_digits(small_fit, tmp_path):
    out = tmp_path / "run.h5"
    small_fit.bootstrap(2, seed=1, workers=1, out=out)
    with pytest.raises(fd.InputError, match="other data"):
        study_moved_by(0.01).bootstrap(replicates=3, seed=1, workers=1, out=out)
    assert study_moved_by(1e-10).bootstrap(replicates=3, seed=1, workers=1, out=out).replicates == 3


def test_a_fit_knows_its_study_with_other_last_digits(small_fit):
    assert fitted_to(small_fit._result, study_moved_by(1e-10)._data)
    assert not fitted_to(small_fit._result, study_moved_by(0.01)._data)


def as_from_another_machine(path, scale):
    """Change a posterior's file as a different exp would: a limit of a prior, and so the digest."""
    with hdf5.read(path, "batch") as file:
        settings = hdf5.read_json(file, "settings")
    settings["priors"]["mu"]["lower"] *= scale
    with h5py.File(path, "r+") as file:
        del file["settings"]
        hdf5.write_json(file, "settings", settings)
        file["batch"].attrs["identity"] = "another digest"


@pytest.fixture(scope="module")
def shards(small_fit, tmp_path_factory):
    pytest.importorskip("nutpie")
    paths = [tmp_path_factory.mktemp("shards") / "shard.h5" for _ in range(2)]
    for number, path in enumerate(paths, 1):
        small_fit.sample(seed=1, chains=2, draws=10, tune=10, shard=f"{number}/2", out=path, workers=1)
    return paths


def test_shards_merge_if_their_priors_differ_only_by_rounding(shards, tmp_path):
    other = shutil.copy(shards[1], tmp_path)
    as_from_another_machine(other, 1 + 3e-16)
    assert fd.merge([shards[0], other], tmp_path / "all.nc").chains == 2
    as_from_another_machine(other, 1.001)
    with pytest.raises(fd.InputError, match="other settings"):
        fd.merge([shards[0], other], tmp_path / "wrong.nc")


def test_a_census_bootstrap_resumes_with_other_last_digits(tmp_path):
    sites = {"site": list("ABCD"), "x": [0, 1e3, 3e3, 7e3], "y": [0] * 4}
    truth = {"r": 0.4, "K": 800, "sigma2": 0.04, "rho0": 0.7, "rho_inf": 0.1, "scale": 5000}
    counts = fd.census.simulate_synchrony(sites, censuses=30, demographic_variance=0, **truth)
    run = {"sites": sites, "replicates": 2, "workers": 1, "out": tmp_path / "run.h5"}
    first = fd.census.fit_synchrony(counts, demographic_variance=1, **run)
    again = fd.census.fit_synchrony(counts, demographic_variance=1 + 3e-16, **run)
    assert again.rho0 == pytest.approx(first.rho0, abs=1e-4)
    with pytest.raises(fd.InputError, match="other data"):
        fd.census.fit_synchrony(counts, demographic_variance=1.001, **run)


def test_a_file_opens_while_another_library_holds_it(shards):
    with h5py.File(shards[0], "r"):  # with a lock, as ArviZ does
        assert fd.load_results(shards[0]).chains == 1
        assert np.isfinite(fd.Fit.load(shards[0]).loglik)


@pytest.mark.parametrize("folder", ["!Thesis", "old.zip!new", "a;b #1 50%", "Mäki 蝶"])
def test_a_geopackage_is_written_and_read_in_any_folder(tmp_path, folder):
    (tmp_path / folder).mkdir()
    path = tmp_path / folder / "map;1.gpkg"
    shapes = np.array(list(SITES.values()))
    export.write_geopackage(path, {"sites": (shapes, pd.DataFrame({"site": list(SITES)}))}, crs=None, tags={})
    assert small_study(sites=str(path)).sites == small_study().sites


KERNEL = """
import numba
from fem_diffusion.kernels.cache import OptionalCache
def twice(x): return 2 * x
compiled = numba.njit(twice)
compiled._cache = OptionalCache(twice)
"""


def test_a_full_or_damaged_cache_costs_only_a_compilation(tmp_path):
    pytest.importorskip("resource")
    (tmp_path / "one.py").write_text(KERNEL)
    (tmp_path / "run.py").write_text(
        "import importlib, pathlib, resource, one\n"
        "def run(): return importlib.reload(one).compiled(21), len(one.compiled.stats.cache_hits)\n"
        "limits = resource.getrlimit(resource.RLIMIT_FSIZE)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))\n"
        "print(*run())\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, limits)\n"
        "print(*run(), *run())\n"
        "for index in pathlib.Path(one.compiled.stats.cache_path).glob('*.nbi'): index.write_bytes(b'')\n"
        "print(*run(), *run())\n"
    )
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, "-B", tmp_path / "run.py"], env=settings, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["42 0", "42 0 42 1", "42 0 42 1"], done.stderr
    assert "could not be kept" in done.stderr


@pytest.fixture
def ctrl_c():
    """Presses Ctrl-C. A test runner's workers, and jobs in the background, may have been told to ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_in_a_callback_from_c_stops_the_work(ctrl_c, capsys):
    finished = False
    with pytest.raises(KeyboardInterrupt), stage("Working"):
        ctypes.CFUNCTYPE(None)(ctrl_c)()
        for _ in range(1000):
            time.sleep(0.01)
        finished = True
    assert (finished, capsys.readouterr().err) == (False, "")


def test_ctrl_c_that_a_library_turns_into_its_own_error(ctrl_c):
    with pytest.raises(KeyboardInterrupt), never_lost():
        try:
            ctrl_c()
        except KeyboardInterrupt:
            raise ImportError("initialization failed") from None
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
