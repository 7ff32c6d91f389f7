"""An earlier release, installed from this checkout's git history into an environment of its own."""

import os
import subprocess
import sys
import tempfile
import venv
from functools import cache
from pathlib import Path

COMMIT = "293fd45"
VARIABLE = "FEM_DIFFUSION_RELEASE"
"""Names a Python that already has that release, in place of installing it."""
CHECKOUT = Path(__file__).resolve().parents[1]


@cache
def release_python():
    if os.environ.get(VARIABLE):
        return os.environ[VARIABLE]
    folder = Path(tempfile.gettempdir()) / f"fem-diffusion-{COMMIT}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not (folder / "installed").exists():
        print(f"Installing release {COMMIT} into {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True, clear=True)
        source = f"fem-diffusion[plot] @ git+{CHECKOUT.as_uri()}@{COMMIT}"
        subprocess.run([python, "-m", "pip", "install", "--quiet", source], check=True)
        (folder / "installed").touch()
    return str(python)
