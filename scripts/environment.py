"""The virtual environment that `run_example.py` and `run_tests.py` share. It needs only Python and pip."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / ".venv"
PYTHON = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST_PYTHON = (3, 11)


def install(extra: str) -> None:
    """Install this checkout and one of its extras into `.venv`, unless that is already done."""
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"fem-diffusion needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if not PYTHON.exists():
        venv.create(FOLDER, with_pip=True)
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = FOLDER / f"installed-{extra}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing fem-diffusion[{extra}] into {FOLDER.name}. This takes a minute or two, once.", flush=True)
    run("pip", "install", "--quiet", "--disable-pip-version-check", "--editable", f".[{extra}]")
    stamp.write_text(wanted)


def run(module: str, *arguments: str) -> None:
    """Run a module of the environment in the checkout, and stop if it fails."""
    status = subprocess.run([PYTHON, "-m", module, *arguments], cwd=ROOT, check=False).returncode
    if status:
        sys.exit(status)
