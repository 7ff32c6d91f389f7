"""Install the wheel into the real Windows Python, and run it under Wine. For maintainers on Linux; no part of CI.

    python3 scripts/run_wine.py                      every stage
    python3 scripts/run_wine.py install example      only these
    python3 scripts/run_wine.py tests -- -k units    what follows `--` goes to pytest

It needs `wine`, `micromamba` (for conda-forge's Windows Python) and `uv` (for the Windows wheels), and skips without
them. All that it makes is in `build/wine`, or the folder given with `--folder`.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from environment import NEWEST_PYTHON, ROOT

PYTHON = ".".join(map(str, NEWEST_PYTHON))
EXTRAS = "excel,r,raster,plot"
"""Not `posterior`: nutpie needs bcryptprimitives.dll, which Windows has and Wine 8 lacks."""
TESTS = (
    "tests/test_platforms.py",
    "tests/test_machines.py",
    "tests/cli/test_outputs.py",
    "tests/batch/test_batch.py",
    "tests/batch/test_workers.py",
    "tests/inference/test_storage.py",
    "tests/readers",
)
"""Those of files and readers."""
STUDY = "meadows/study.toml"
LONGEST = 3600
"""Seconds for one command, after which it counts as hung."""


class Windows:
    """A Windows Python in a folder, with a Wine prefix of its own."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self.home = self.folder / "python"
        self.packages = self.home / "Lib/site-packages"
        self.work = self.folder / "My studies (Mäki)"  # a space, brackets and an accent, as in real users' folders
        self.settings = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")} | {
            "WINEPREFIX": str(self.folder / "prefix"),
            "WINEDEBUG": "-all",
            # Microsoft's C library and not Wine's, which lacks functions that NumPy calls. No .NET or browser,
            # and no debugger, through which a crash would end with the exit status 0.
            "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml=;winedbg.exe=",
        }

    def wine(self, *arguments: str | Path, cwd: Path) -> str:
        """Run a Windows program, and give its output. Its streams are pipes, since Wine cannot hand on every file."""
        done = subprocess.run(
            ["wine", *arguments], cwd=cwd, env=self.settings, input=b"", capture_output=True, timeout=LONGEST
        )
        output = done.stdout.decode(errors="replace")
        said = done.stderr.decode(errors="replace")
        require(not done.returncode, f"{' '.join(map(str, arguments))}\n{output}{said}")
        require("could not start" not in said and "Traceback" not in said, said)
        return output

    def command(self, *arguments: str) -> dict:
        """Run `fem-diffusion`, and give its JSON."""
        python = self.home / "python.exe"
        return json.loads(self.wine(python, "-m", "fem_diffusion", *arguments, "--json", cwd=self.work))


def require(condition: bool, failure: str) -> None:
    if not condition:
        sys.exit(f"Failed under Wine: {failure}")


def install(windows: Windows) -> None:
    """Python once, and this checkout's wheel each time."""
    if not (windows.home / "python.exe").exists():
        create = ["micromamba", "create", "--yes", "--quiet", "--prefix", windows.home, "--platform", "win-64"]
        subprocess.run([*create, "--override-channels", "--channel", "conda-forge", f"python={PYTHON}"], check=True)
    (windows.home / "DLLs/_wmi.pyd").unlink(missing_ok=True)  # it crashes Wine 8, and `platform` does without it
    (windows.packages / "sitecustomize.py").write_text("import _winapi\ndel _winapi.CopyFile2\n")  # Wine 8 lacks it
    windows.wine("winecfg", "-v", "win10", cwd=windows.folder)
    built = windows.folder / "wheel"
    subprocess.run(["uv", "build", "--quiet", "--wheel", "--clear", "--out-dir", built, ROOT], check=True)
    (wheel,) = built.glob("*.whl")
    target = ["--target", windows.packages, "--python-platform", "windows", "--python-version", PYTHON]
    wanted = ["--reinstall-package", "fem-diffusion", f"{wheel}[{EXTRAS}]", "pytest", "hypothesis"]
    subprocess.run(["uv", "pip", "install", "--quiet", "--only-binary", ":all:", *target, *wanted], check=True)


def example(windows: Windows) -> None:
    """The README's fit, which must give the README's log-likelihood."""
    shutil.rmtree(windows.work, ignore_errors=True)
    windows.work.mkdir()
    windows.command("init", "--example", "meadows")
    fit = windows.command("fit", STUDY, "--out", "fit.h5")
    stated = float((ROOT / "README.md").read_text("utf-8").split("\nLog-likelihood ")[1].split(",")[0])
    print(f"Log-likelihood {fit['loglik']:.2f}; the README has {stated}")
    require(fit["converged"] and abs(fit["loglik"] - stated) < 0.1, "the fit is not the README's")


def bootstrap(windows: Windows) -> None:
    """Worker processes must start, and change no number."""
    found = []
    for workers in ("2", "1"):
        (windows.work / f"bootstrap-{workers}.h5").unlink(missing_ok=True)
        options = ["--replicates", "200", "--seed", "1", "--workers", workers, "--out", f"bootstrap-{workers}.h5"]
        found.append(windows.command("bootstrap", "fit.h5", *options))
    print(f"{found[0]['replicates']} replicates, of which {found[0]['failed']} failed")
    require(found[0]["failed"] == 0, "some replicates failed")
    require(found[0]["estimates"] == found[1]["estimates"], "workers changed the bootstrap's intervals")


def report(windows: Windows) -> None:
    windows.command("report", "fit.h5", "--out", "report.html")
    page = (windows.work / "report.html").read_text("utf-8")
    require("m²" in page and "<img" in page, "the report lacks its units or its figures")


def tests(windows: Windows, options: list[str]) -> None:
    """From a copy with no source beside it, so that the tests import the wheel."""
    copy = windows.folder / "checkout"
    shutil.rmtree(copy, ignore_errors=True)
    for name in ("tests", "meshes"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", copy)
    chosen = [] if any(option.startswith("tests/") for option in options) else TESTS
    # The tests write their sample files in the default encoding. The other stages keep Windows' code page.
    print(windows.wine(windows.home / "python.exe", "-X", "utf8", "-m", "pytest", "-q", *chosen, *options, cwd=copy))


def main(arguments: list[str]) -> None:
    split = arguments.index("--") if "--" in arguments else len(arguments)
    stages = {
        "install": install,
        "example": example,
        "bootstrap": bootstrap,
        "report": report,
        "tests": lambda windows: tests(windows, arguments[split + 1 :]),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stages", nargs="*", metavar="STAGE", help=", ".join(stages))
    parser.add_argument("--folder", type=Path, default=ROOT / "build/wine")
    args = parser.parse_args(arguments[:split])
    if unknown := set(args.stages) - set(stages):
        parser.error(f"there is no stage {min(unknown)}")
    if absent := [tool for tool in ("wine", "micromamba", "uv") if not shutil.which(tool)]:
        print(f"Skipped: not installed: {', '.join(absent)}.")
        return
    windows = Windows(args.folder)
    windows.folder.mkdir(parents=True, exist_ok=True)
    for name in args.stages or stages:
        print(f"== {name}", flush=True)
        try:
            stages[name](windows)
        except subprocess.SubprocessError as error:
            sys.exit(f"Failed under Wine: {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
