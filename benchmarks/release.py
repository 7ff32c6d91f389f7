"""An earlier release, installed from this checkout's git history into an environment of its own."""

import os
import subprocess
import sys
import tempfile
import venv
from functools import cache
from pathlib import Path

FIRST = "293fd45"
LATEST = "94ae4e1"
CHECKOUT = Path(__file__).resolve().parents[1]


@cache
def release_python(commit=LATEST):
    """A Python that has a release. FEM_DIFFUSION_RELEASE_94ae4e1, and so on, names one that has it already."""
    if named := os.environ.get(f"FEM_DIFFUSION_RELEASE_{commit}"):
        return named
    folder = Path(tempfile.gettempdir()) / f"fem-diffusion-{commit}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not (folder / "installed").exists():
        print(f"Installing release {commit} into {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True, clear=True)
        source = f"fem-diffusion[plot] @ git+{CHECKOUT.as_uri()}@{commit}"
        subprocess.run([python, "-m", "pip", "install", "--quiet", source], check=True)
        (folder / "installed").touch()
    return str(python)
