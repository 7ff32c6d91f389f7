"""Stages, the log that they feed, and the command's display."""

import logging
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fem_diffusion.cli import progress as display
from fem_diffusion.progress import silent, stage, state


def test_stages_nest_and_feed_the_log(caplog):
    caplog.set_level(logging.INFO, "fem_diffusion")
    with stage("Comparing", total=4) as models:
        models()
        with stage("Fitting") as step:
            step(detail="log-likelihood -13.0")
            step(detail="log-likelihood -12.3")
            assert state() == ("Comparing: 1 of 4 done > Fitting, step 2: log-likelihood -12.3", 0.25)
        models(3)
    assert state() == ("", None)
    assert caplog.messages[-3:] == [
        "Fitting, step 1: log-likelihood -13.0",
        "Fitting, step 2: log-likelihood -12.3",
        "Comparing: 4 of 4 done",
    ]


def test_steps_from_many_threads_are_all_counted():
    with stage("Counting", total=8000) as step, ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda _: [step() for _ in range(1000)], range(8)))
        assert state() == ("Counting: 8,000 of 8,000 done", 1.0)


def test_a_stage_that_fails_is_closed_and_a_silent_one_never_shows(caplog):
    with pytest.raises(ZeroDivisionError), stage("Failing"):
        raise ZeroDivisionError
    caplog.set_level(logging.INFO, "fem_diffusion")
    with silent(), stage("Hidden") as step:
        step()
        assert (state(), step.done, caplog.messages) == (("", None), 1, [])


def test_a_file_gets_each_stage_at_once_and_a_line_during_a_long_step(capsys, monkeypatch):
    monkeypatch.setattr("fem_diffusion.progress._LINE_EVERY", 0.05)
    printed, deadline = "", time.monotonic() + 30
    with display.show_progress(quiet=False), stage("Meshing") as step:
        assert capsys.readouterr().err.splitlines()[-1].endswith("] Meshing")
        step(7)
        while "Meshing, step 7" not in printed:
            assert time.monotonic() < deadline
            time.sleep(0.02)
            printed += capsys.readouterr().err


def test_quiet_leaves_only_warnings(capsys):
    with display.show_progress(quiet=True), stage("Meshing"):
        logging.getLogger("fem_diffusion.mesh").warning("Take care")
    assert capsys.readouterr().err == "Take care\n"


def test_the_first_line_comes_before_any_heavy_import():
    line = [sys.executable, "-X", "importtime", "-m", "fem_diffusion", "check", "absent.toml"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        before = []
        for row in process.stderr:
            if "Starting" in row:
                break
            before.append(row.split("|")[-1].strip())
        process.kill()
    assert "Starting" in row
    assert not {"numpy", "pandas", "numba", "scipy"} & set(before)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_gets_one_line_with_the_names_as_they_are(monkeypatch):
    screen, terminal = os.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with open(terminal, "w", encoding="utf-8") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        with display.show_progress(quiet=False), stage("Model [red]", total=4) as step:
            step(2)
            shown, deadline = b"", time.monotonic() + 30
            while b"Model [red]: 2 of 4 done" not in shown:
                assert time.monotonic() < deadline
                shown += os.read(screen, 4096)
    os.close(screen)
    assert b"\n" not in shown
