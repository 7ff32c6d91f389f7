"""The batch mechanism, with tasks that know nothing of fits."""

import errno
import os
import subprocess
import sys
import time
from functools import partial

import h5py
import numpy as np
import pytest
from batch_tasks import draw, fatal, whereabouts

from fem_diffusion import InputError, hdf5
from fem_diffusion.batch import Batch, BatchOptions, lock, merge_files, run_batch, runner, spread
from fem_diffusion.batch.store import read_batch
from fem_diffusion.threads import cores, thread_count


def run(task=draw, count=12, seed=5, identity="a", kind="trial", **options):
    return run_batch(task, count, seed=seed, kind=kind, identity=identity, options=BatchOptions(**options))


def saved(path):
    with hdf5.read(path, "batch") as file:
        return read_batch(file)[1]


def assert_same(one, other):
    assert one.failures == other.failures
    np.testing.assert_equal(one.values, other.values)


def test_each_task_has_the_child_seed_of_its_index():
    children = np.random.SeedSequence(5).spawn(12)
    found = run()
    for index, values in found.values.items():
        assert values["x"].tolist() == np.random.default_rng(children[index]).normal(size=2).tolist()
    assert found.failures == {3: "ArithmeticError: three is unlucky"}
    assert found.stack("index").tolist() == [0, 1, 2, *range(4, 12)]


def test_a_short_job_starts_no_process():
    assert set(run(lambda index, rng: {"pid": os.getpid()}).stack("pid")) == {os.getpid()}


def test_workers_share_the_threads(tmp_path):
    before = thread_count()
    found = run(partial(whereabouts, tmp_path), 6, workers=2)
    assert len(set(found.stack("pid"))) == 2
    assert set(found.stack("threads")) == {max(1, before // 2)}
    assert set(found.stack("blas")) == {1}
    assert thread_count() == before


def test_a_task_that_kills_its_worker_is_reported_and_the_rest_finish(tmp_path):
    found = run(partial(fatal, tmp_path, os.getpid()), 4, workers=2)
    assert list(found.values) == [0, 2, 3]
    assert "died" in found.failures[1]


@pytest.mark.skipif(cores() < 2, reason="needs two cores")
def test_a_long_job_in_a_script_without_a_main_guard_uses_the_cores(tmp_path):
    (tmp_path / "seen").mkdir()
    (tmp_path / "script.py").write_text(
        "from functools import partial\nfrom batch_tasks import until_shared\n"
        "from fem_diffusion.batch import BatchOptions, run_batch\nprint('once')\n"
        "found = run_batch(partial(until_shared, 'seen'), 2000, seed=0, kind='trial', options=BatchOptions())\n"
        "print(len(found.values), len(set(found.stack('pid'))))"
    )
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "FEM_DIFFUSION_THREADS": "2"}
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=os.environ | settings, capture_output=True)
    assert done.stdout.split() == [b"once", b"2000", b"2"], done.stderr


def test_a_run_is_extended_without_repeating_and_never_shrinks(tmp_path):
    out, calls = tmp_path / "run.h5", []
    run(count=6, out=out)
    extended = run(lambda index, rng: calls.append(index) or draw(index, rng), out=out)
    assert calls == [3, *range(6, 12)]
    assert_same(extended, run())
    assert_same(run(count=5, out=out), run(count=5))
    assert_same(saved(out), extended)
    assert os.listdir(tmp_path) == ["run.h5"]


@pytest.mark.parametrize("numbers", [(1, 2, 3), (0, 1, 2)])
def test_shards_numbered_either_way_merge_to_the_whole(tmp_path, numbers):
    parts = [tmp_path / f"{i}.h5" for i in numbers]
    assert [len(run(shard=f"{i}/3", out=part).missing) for i, part in zip(numbers, parts, strict=True)] == [8, 8, 8]
    assert len(merge_files(parts[:2], tmp_path / "all.h5")[1].missing) == 4
    assert_same(merge_files(parts[1:], tmp_path / "all.h5")[1], run())


@pytest.mark.parametrize(
    ("change", "words"), [({"identity": "b"}, "other data"), ({"seed": 6}, "seed 5, not 6"), ({"kind": "x"}, "trial")]
)
def test_a_file_of_another_job_is_refused_and_left_alone(tmp_path, change, words):
    out, other = tmp_path / "run.h5", tmp_path / "other.h5"
    run(out=out), run(out=other, **change)
    before = out.read_bytes()
    for attempt in (lambda: run(out=out, **change), lambda: merge_files([other], out)):
        with pytest.raises(InputError, match=words):
            attempt()
    with pytest.raises(InputError, match="only the shards of one run"):
        merge_files([out, other], tmp_path / "all.h5")
    assert out.read_bytes() == before


def test_a_file_of_any_other_sort_is_left_alone(tmp_path):
    (tmp_path / "notes.h5").write_text("field notes")
    h5py.File(tmp_path / "foreign.h5", "w").close()
    for path in list(tmp_path.iterdir()):
        before = path.read_bytes()
        with pytest.raises(InputError, match="untouched"):
            run(out=path)
        assert path.read_bytes() == before


def test_a_resumed_run_counts_on_from_what_is_saved(tmp_path, caplog):
    run(count=3, out=tmp_path / "run.h5")
    caplog.set_level("INFO", "fem_diffusion")
    run(out=tmp_path / "run.h5")
    assert (caplog.messages[0], caplog.messages[-1]) == ("Trial: 3 of 12 done", "Trial: 12 of 12 done")


def test_a_second_writer_is_refused(tmp_path):
    out = tmp_path / "run.h5"
    with Batch(kind="trial", identity="a", seed=5, options=BatchOptions(out=out)) as batch:
        with pytest.raises(InputError, match="another run is writing"):
            run(out=out)
        assert_same(batch.run(draw, 12), run())


def test_a_second_writer_is_noticed_where_locks_do_not_work(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_acquire", lambda handle: True)
    out = tmp_path / "run.h5"
    with Batch(kind="trial", identity="a", seed=5, options=BatchOptions(out=out)) as batch:
        theirs = run(out=out)
        with pytest.raises(InputError, match="another run has written"):
            batch.run(draw, 4)
    assert_same(saved(out), theirs)


def test_a_full_disk_stops_the_run_and_keeps_what_was_saved(tmp_path, monkeypatch):
    out, calls = tmp_path / "run.h5", []
    first = run(count=6, out=out)

    def full(handle):
        raise OSError(errno.ENOSPC, "No space left on device")

    def task(index, rng):
        monkeypatch.setattr(os, "fsync", full)
        calls.append(index)
        return draw(index, rng, pause=0.01)

    monkeypatch.setattr(runner, "SAVE_EVERY", 0.02)
    with pytest.raises(InputError, match="No space left"):
        run(task, 1000, out=out, workers=1)
    assert len(calls) < 900
    assert_same(saved(out), first)
    assert os.listdir(tmp_path) == ["run.h5"]


def test_a_write_that_the_system_cuts_short_leaves_a_file_to_resume_from(tmp_path):
    resource, out = pytest.importorskip("resource"), tmp_path / "run.h5"
    first, limits = run(count=6, out=out), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (out.stat().st_size + 5000, limits[1]))
    try:
        with pytest.raises(InputError, match="could not be written"):
            run(count=60, out=out)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert first.values.keys() <= saved(out).values.keys()
    assert_same(run(count=60, out=out), run(count=60))


def test_what_a_kill_in_mid_save_left_is_cleared(tmp_path):
    for name in (".run.0123abcd.part.h5", ".other.0123abcd.part.h5"):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    run(out=tmp_path / "run.h5")
    assert sorted(os.listdir(tmp_path)) == [".other.0123abcd.part.h5", "run.h5"]


def test_an_interrupt_saves_what_has_finished(tmp_path):
    def task(index, rng):
        if index == 7:
            raise KeyboardInterrupt
        return draw(index, rng)

    with pytest.raises(KeyboardInterrupt):
        run(task, out=tmp_path / "run.h5")
    assert_same(saved(tmp_path / "run.h5"), run(count=7))


def test_a_result_is_saved_while_the_next_task_still_runs(tmp_path):
    def task(index, rng):
        deadline = time.monotonic() + 30
        while index and not saved(tmp_path / "run.h5").values and time.monotonic() < deadline:
            time.sleep(0.05)
        return {"saved": len(saved(tmp_path / "run.h5").values)}

    assert run(task, 2, out=tmp_path / "run.h5").values[1]["saved"] == 1


def test_spread_is_a_map():
    assert spread(BatchOptions(workers=1))(str, range(3)) == ["0", "1", "2"]
    with pytest.raises(InputError, match="invalid literal"):
        spread(BatchOptions(workers=1))(int, ["1", "one"])


@pytest.mark.parametrize(
    "options",
    [
        {"workers": 0},
        {"workers": 1.5},
        {"workers": 2, "scheduler": "tcp://127.0.0.1:1"},
        {"scheduler": 8786},
        {"shard": "1/2"},
        *({"shard": shard, "out": "x.h5"} for shard in ("3/2", "0/0", "-1/2", "2")),
        {"out": "no/such/folder/x.h5"},
        {"seed": -1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        run(**options)
