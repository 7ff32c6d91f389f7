"""The virtual environments of `run_example.py` and `run_tests.py`. They need only Python and pip, on any system."""

import hashlib
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OLDEST_PYTHON, NEWEST_PYTHON = (3, 11), (3, 14)
"""The versions for which every library has a ready-built package, so that no compiler is needed."""


def lowest_versions() -> list[str]:
    """Each library that `pyproject.toml` gives a lower bound, pinned to that bound."""
    import tomllib  # not at the top, so that an older Python gets as far as the message about it

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lists = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = [re.match(r"([\w.-]+)(?:\[.*\])? *>= *([\w.]+)", wanted) for each in lists for wanted in each]
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


def install(extra: str, *, lowest: bool = False) -> Path:
    """Install this checkout and one of its extras, unless that is already done. Returns the environment's Python.

    The environment is `.venv`, or with the `lowest` versions of the libraries, `.venv-lowest`.
    """
    this = sys.version.split()[0]
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"fem-diffusion needs Python 3.11 or later, and this is {this}.")
    folder = ROOT / (".venv-lowest" if lowest else ".venv")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        if lowest and sys.version_info[:2] != OLDEST_PYTHON:
            sys.exit(f"The lowest versions are built for Python 3.11, and this is {this}. Run this with 3.11.")
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = folder / f"installed-{extra}"
    if stamp.exists() and stamp.read_text("ascii") == wanted:
        return python
    print(f"Installing fem-diffusion[{extra}] into {folder.name}. This takes a minute or two, once.", flush=True)
    if sys.version_info[:2] > NEWEST_PYTHON:
        print(
            f"Some libraries may not be built for Python {this} yet. If this fails, delete {folder.name} and use 3.14."
        )
    options = ["--quiet", "--disable-pip-version-check", "--prefer-binary"]
    run(python, "pip", "install", *options, "--editable", f".[{extra}]", *(lowest_versions() if lowest else []))
    stamp.write_text(wanted, "ascii")
    return python


def run(python: Path, module: str, *arguments: str) -> None:
    """Run a module of an environment in the checkout, and stop if it fails."""
    status = subprocess.run([python, "-m", module, *arguments], cwd=ROOT, check=False).returncode
    if status:
        sys.exit(status)
