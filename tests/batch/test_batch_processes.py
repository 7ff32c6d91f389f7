"""The `bootstrap` command in real processes: killed, on Dask, in shards, and on a cold or read-only cache."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from batch_tasks import draw, has_ended
from tiny_studies import BASE, study_of

import fem_diffusion
from fem_diffusion import InputError, hdf5
from fem_diffusion.api.saved_runs import drawn_from
from fem_diffusion.batch import BatchOptions, cluster, run_batch
from fem_diffusion.batch.store import read_batch
from fem_diffusion.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
COUNT = 80
SCRIPTS = Path(__file__).parents[2] / "scripts" / "cluster"


@pytest.fixture(scope="module")
def command(small_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.h5"
    small_fit.save(path)
    return ["bootstrap", str(path), "--replicates", str(COUNT), "--seed", "7", "--json", "--quiet"]


@pytest.fixture(scope="module")
def undisturbed(small_fit):
    return drawn_from(small_fit.bootstrap(COUNT, seed=7, workers=1))._thetas


@pytest.fixture
def start(tmp_path):
    """Starts `tests/loopback.py`, each time in an empty folder of its own, and ends them all afterwards."""
    started = []

    def launch(*arguments, **settings):
        (folder := tmp_path / f"process{len(started)}").mkdir()
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | settings
        line = [sys.executable, "-m", "loopback", *map(str, arguments)]
        started.append(subprocess.Popen(line, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def finished(path):
    with suppress(InputError), hdf5.read(path, "batch") as file:
        return len(read_batch(file)[1].values)
    return 0


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_equal(path, undisturbed):
    np.testing.assert_allclose(drawn_from(path)._thetas, undisturbed, atol=1e-6)


def test_a_killed_run_resumes_to_the_same_result(start, command, undisturbed, tmp_path, capsys):
    out = tmp_path / "run.h5"
    process = start(*command, "--out", out, "--workers", 2, "--replicates", 100_000)
    wait_for(lambda: finished(out) > 10 and psutil.Process(process.pid).children())
    assert main([*command, "--out", str(out)]) == 2
    assert "another run is writing" in capsys.readouterr().err
    workers = psutil.Process(process.pid).children()
    process.kill()
    assert process.wait() != 0
    wait_for(lambda: all(map(has_ended, workers)))

    count = max(COUNT, finished(out) + 20)
    assert main([*command, "--out", str(out), "--replicates", str(count)]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["replicates"], printed["failed"]) == (count, 0)
    assert main([*command, "--out", str(tmp_path / "calm.h5"), "--replicates", str(count), "--workers", "1"]) == 0
    assert json.loads(capsys.readouterr().out) == printed
    np.testing.assert_allclose(drawn_from(out)._thetas[:COUNT], undisturbed, atol=1e-6)


def test_groups_on_a_dask_cluster_give_the_local_numbers(start):
    pytest.importorskip("distributed")
    address = start("scheduler").stdout.readline().strip()
    start("worker", address).stdout.readline()
    rules = BASE | {"mu": 0.2, "D": "~ (1 | species)"}
    local, remote = (study_of("searches").fit(**rules, **where) for where in ({"workers": 1}, {"scheduler": address}))
    assert remote.loglik == pytest.approx(local.loglik, abs=1e-6)
    np.testing.assert_allclose(remote._result.theta, local._result.theta, atol=1e-4)


def test_dask_gives_the_same_result_though_a_worker_is_killed(start, command, undisturbed, tmp_path):
    pytest.importorskip("distributed")
    address, out = start("scheduler").stdout.readline().strip(), tmp_path / "run.h5"
    assert address.startswith("tcp://127.0.0.1:")
    workers = [start("worker", address) for _ in range(2)]
    for worker in workers:
        worker.stdout.readline()
    process = start(*command, "--out", out, "--scheduler", address)
    wait_for(lambda: finished(out) > 10 or process.poll() is not None)
    workers[0].kill()
    assert finished(out) < COUNT
    printed = json.loads(process.communicate(timeout=180)[0])
    assert (printed["replicates"], printed["failed"]) == (COUNT, 0)
    assert_equal(out, undisturbed)


def test_a_dask_cluster_with_no_workers_is_reported_and_then_given_up(start, monkeypatch, caplog):
    pytest.importorskip("distributed")
    options = BatchOptions(scheduler=start("scheduler").stdout.readline().strip())
    monkeypatch.setattr(cluster, "_LOOK_EVERY", 0.05)
    monkeypatch.setenv("FEM_DIFFUSION_WAIT", "1.5")
    with pytest.raises(InputError, match=r"no workers for 1\.5 seconds.*--wait"):
        run_batch(draw, 3, seed=1, kind="trial", options=options)
    assert caplog.text.count("has no workers. Waiting up to 1.5 seconds") == 1


def test_the_wait_for_workers_is_checked_before_any_work(command, monkeypatch, capsys):
    monkeypatch.setenv("FEM_DIFFUSION_WAIT", "")
    assert main([*command, "--scheduler", "tcp://127.0.0.1:0", "--wait", "-1"]) == 2
    assert "The wait for workers (--wait, or FEM_DIFFUSION_WAIT) is '-1.0'" in capsys.readouterr().err


SBATCH = """#!/usr/bin/env bash
# Stands in for Slurm: runs a job at once, and the tasks of an array side by side.
set -e
last=1
while [[ $1 == --* ]]; do
    if [[ $1 == --array=* ]]; then last=${1##*-}; fi
    shift
done
for ((task = 1; task <= last; task++)); do
    SLURM_ARRAY_TASK_ID=$task "$@" >&2 &
    started+=($!)
done
for process in "${started[@]}"; do wait "$process"; done
echo "17;cluster"
"""


@pytest.mark.skipif(os.name == "nt" or not shutil.which("bash"), reason="needs Unix and bash")
def test_the_job_array_script_merges_shards_to_the_same_result(command, undisturbed, tmp_path):
    for name, text in (("sbatch", SBATCH), ("fem-diffusion", '#!/bin/sh\nexec "$PYTHON" -m fem_diffusion "$@"\n')):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    settings = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "PYTHON": sys.executable}
    folder = tmp_path / "my $results; 2"
    line = [SCRIPTS / "slurm_array.sh", command[1], "edge", folder, str(COUNT), "2", "7"]
    subprocess.run(line, cwd=tmp_path, env=os.environ | settings, check=True, timeout=300)
    assert [finished(folder / f"shard-{i}.h5") for i in (1, 2)] == [COUNT / 2] * 2
    assert f"from {COUNT} bootstrap replicates, of which 0 failed" in (folder / "bootstrap.txt").read_text()
    assert_equal(folder / "bootstrap.h5", undisturbed)


def test_the_dask_script_asks_slurm_for_one_thread_a_process(monkeypatch, capsys):
    pytest.importorskip("dask_jobqueue")
    loopback = next(name for name in psutil.net_if_addrs() if name.lower().startswith("lo"))
    monkeypatch.setattr(
        sys, "argv", ["", "study.toml", "--out=x.h5", f"--interface={loopback}", "--cores=4", "--show-job"]
    )
    runpy.run_path(str(SCRIPTS / "dask_slurm.py"), run_name="__main__")
    job = capsys.readouterr().out
    assert all(words in job for words in ("--cpus-per-task=4", "--nthreads 1", "--nworkers 4", "--no-dashboard"))


KERNEL = """
import numpy as np, pathlib, sys
from fem_diffusion.kernels.sample import total
print(total(np.arange(5.0)), len(list(pathlib.Path(sys.argv[1]).rglob("*.nbc"))))
"""


WINDOWS_CACHES_ANYWAY = pytest.mark.skipif(os.name == "nt", reason="Windows has a cache folder apart from HOME")


@pytest.mark.parametrize("writable", [True, pytest.param(False, marks=WINDOWS_CACHES_ANYWAY)])
def test_kernels_compile_in_many_processes_at_once_with_or_without_a_cache(tmp_path, writable):
    """One small kernel stands for all. A file in the place of each cache folder stops even root from writing there."""
    package = tmp_path / "fem_diffusion"
    shutil.copytree(Path(fem_diffusion.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels" / "sample.py").write_text(
        "from fem_diffusion.kernels.compile import kernel\n@kernel\ndef total(x):\n    return x[1] + x[4]\n"
    )
    if not writable:
        (package / "kernels" / "__pycache__").touch()
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    settings |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(package / "__init__.py"))
    line = [sys.executable, "-c", KERNEL, str(tmp_path)]
    processes = [
        subprocess.Popen(line, cwd=tmp_path, env=settings, stdout=subprocess.PIPE) for _ in range(1 + 2 * writable)
    ]
    for process in processes:
        total, cached = process.communicate(timeout=180)[0].split()
        assert (float(total), int(cached) > 0) == (5.0, writable)
