"""Local worker processes: how they start, and that they never outlive their run."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import loky
import numpy as np
import psutil
import pytest
from batch_tasks import draw, draw_when_shared, has_ended

from fem_diffusion import hdf5
from fem_diffusion.batch import BatchOptions, run_batch
from fem_diffusion.batch.store import read_batch

SCRIPT = """
from functools import partial
from batch_tasks import endless
from fem_diffusion.batch import BatchOptions, run_batch
try:
    run_batch(partial(endless, "busy"), 4, seed=0, kind="trial", options=BatchOptions(workers=2, out="run.h5"))
except KeyboardInterrupt:
    print("stopped")
"""


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def busy(tmp_path):
    """A script in which it and a worker are each in the middle of a task, and all the processes that it has started."""
    (tmp_path / "busy").mkdir()
    (tmp_path / "script.py").write_text(SCRIPT)
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "script.py"], cwd=tmp_path, env=settings, start_new_session=True, **pipes
    ) as run:
        try:
            wait_for(lambda: len(os.listdir(tmp_path / "busy")) == 2)
            yield run, psutil.Process(run.pid).children(recursive=True)
        finally:
            run.kill()


def test_workers_end_with_a_killed_parent_even_in_mid_task(busy):
    run, started = busy
    run.kill()
    wait_for(lambda: all(map(has_ended, started)))
    assert started


@pytest.mark.skipif(os.name == "nt", reason="Ctrl-C cannot be sent to one program alone on Windows")
def test_ctrl_c_stops_every_process_quietly_and_saves(busy, tmp_path):
    run, started = busy
    os.killpg(run.pid, signal.SIGINT)
    assert run.communicate(timeout=60) == (b"stopped\n", b"")
    wait_for(lambda: all(map(has_ended, started)))
    with hdf5.read(tmp_path / "run.h5", "batch") as file:
        assert list(read_batch(file)[1].values) == [0]


def test_a_worker_draws_the_same_numbers(tmp_path):
    shared = run_batch(partial(draw_when_shared, tmp_path), 30, seed=4, kind="trial", options=BatchOptions(workers=2))
    alone = run_batch(draw, 30, seed=4, kind="trial", options=BatchOptions(workers=1))
    assert len(os.listdir(tmp_path)) == 2
    assert shared.failures == alone.failures
    np.testing.assert_equal(shared.values, alone.values)


def test_the_work_goes_on_where_no_process_can_start(monkeypatch, caplog):
    def refuse(*arguments, **options):
        raise OSError("no shared memory")

    monkeypatch.setattr(loky, "ProcessPoolExecutor", refuse)
    found = run_batch(partial(draw, pause=0.05), 6, seed=4, kind="trial", options=BatchOptions(workers=2))
    assert list(found.values) == [0, 1, 2, 4, 5]
    assert "could not start (no shared memory)" in caplog.text
