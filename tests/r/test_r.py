"""The package from R: the example script, and the checks of `checks.R`. They skip where R lacks its packages."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest

from fem_diffusion.readers.tables import read_table

ROOT = Path(__file__).parents[2]
CHECKS = Path(__file__).with_name("checks.R")
ABSENT = 77
PROGRAM = f"""\
for (name in c("sf", "reticulate", "posterior")) if (!requireNamespace(name, quietly = TRUE)) quit(status = {ABSENT})
if ({int(sys.version_info >= (3, 12))} && packageVersion("reticulate") < "1.35") quit(status = {ABSENT})
for (script in commandArgs(trailingOnly = TRUE)) source(script)
"""


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    if not (rscript := shutil.which("Rscript")):
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("r")
    (folder / "run.R").write_text(PROGRAM)
    done = subprocess.run(
        [rscript, "run.R", ROOT / "scripts/r/fit_study.R", CHECKS],
        cwd=folder,
        env=os.environ | {"RETICULATE_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=600,
    )
    if done.returncode == ABSENT:
        pytest.skip("R lacks one of the packages sf, reticulate and posterior, or reticulate is too old")
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_all_checks_pass_in_r(printed):
    names = re.findall(r'^check\("(\w+)"', CHECKS.read_text("utf-8"), re.M)
    assert dict(re.findall(r"^CHECK (\w+) (.*?) *$", printed, re.M)) == dict.fromkeys(names, "passed")


def test_the_integer_that_reticulate_makes_of_na_is_missing():
    table = read_table(pd.DataFrame({"id": ["a", "b"], "age": np.array([3, -(2**31)], dtype=np.int32)}))
    assert list(table.frame["age"]) == ["3", ""]


def test_columns_that_reticulate_may_have_changed_are_noted(monkeypatch):
    frame = pd.DataFrame({"time": pd.to_datetime(["2020-06-01 21:30"]), "worn": [False], "wing": [1.5]})
    assert read_table(frame).notes == []
    monkeypatch.setitem(sys.modules, "rpycall", ModuleType("rpycall"))
    assert "converted time, worn from R" in read_table(frame).notes[0]
