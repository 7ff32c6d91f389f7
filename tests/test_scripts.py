"""The set-up scripts."""

import runpy
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


def test_every_library_that_users_install_has_a_lowest_version_to_test():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [each for name, each in project["optional-dependencies"].items() if name not in ("all", "docs", "test")]
    wanted = [Requirement(text) for each in [project["dependencies"], *extras] for text in each]
    pins = dict(pin.split("==") for pin in runpy.run_path(str(ROOT / "scripts/environment.py"))["lowest_versions"]())
    for library in wanted:
        assert [bound.version for bound in library.specifier if bound.operator == ">="] == [pins[library.name]]
