"""The real studies, taken by `suggest` from the plain model to the best that it finds.

`python -m benchmarks.real_models FOLDER [NAME ...]` keeps the fits in FOLDER, and goes on from them.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import fem_diffusion as fd
from benchmarks.harness import SHARED, Row
from fem_diffusion.text import figure

STEPS = 4
ONE_STEP_SECONDS = 180
"""On `sorila`, with two cores: three times baseline 1."""
_GRASS = '[landscape]\ncrs = "local"\npatch = "grass"\nbackground = "grass"\nmargin = {margin}\n'
WRITTEN = {
    "dunnarts": _GRASS.format(margin=600)
    + """sites = { file = ['@/trapfile_campbells_MGA2020.txt', '@/trapfile_scrammy_MGA2020.txt'], radius = 5 }
[data]
captures = { file = '@/captfile_zeros.txt', occasions = "last" }
traps = "all"
""",
    "flies": _GRASS.format(margin=200)
    + """sites = { file = '@/traps.csv', side = 5 }
[data]
releases = '@/releases.csv'
captures = '@/captures.csv'
traps = { start = [0, 0.5], end = [0.5, 1.5] }
""",
    "voles": _GRASS.format(margin=200)
    + """sites = { file = '@/trap.txt', radius = 1 }
[data]
captures = { file = '@/capt.txt', starts = { 1 = 0, 2 = 23, 3 = 46, 4 = 67 }, intervals = 0.5 }
traps = "all"
""",
}
"""Study files for the data that come without one. @ stands for their folder. The traps' radii are assumed."""
MODELS = {
    "sorila": {"D": 3e6, "k": "~ habitat"},
    "salmon": {},
    "fritillaries": {},
    "dunnarts": {},
    "flies": {},
    "moths": {"k": "~ habitat"},
    "voles": {},
}
"""The plain model of each. In `sorila` only D·k is determined."""


def load(name, folder):
    source = SHARED / ("cases" if name == "sorila" else "real") / name
    if name not in WRITTEN:
        return fd.Study.load(source / "study.toml")
    path = folder / f"{name}.toml"
    path.write_text(WRITTEN[name].replace("@", source.as_posix()) + "[models.plain]\n", "utf-8")
    return fd.Study.load(path)


def plain_fit(name, folder):
    path = folder / f"{name}.h5"
    if not path.exists():
        load(name, folder).fit(**MODELS[name] or {"D": "~ 1"}).save(path)
    return fd.Fit.load(path)


def described(found):
    last = next((row for row in found.candidates if row["model"] == found.model), found.start)
    moves = [f"{key} {figure(found.start[key], 3)} to {figure(last[key], 3)}" for key in ("p_value", "D", "mu")]
    gain = last["loglik"] - found.start["loglik"]
    text = f"{', '.join(found.chosen) or 'no term'}: gain {gain:.1f}; {'; '.join(moves)}"
    left_out = [warning for warning in found.warnings if warning.kind in ("unfinished", "failed")]
    return " ".join([f"{text}.", *(finding["text"] for finding in found._last.summary["findings"]), *left_out])


def rows_of(name, folder):
    fit = plain_fit(name, folder)
    out = folder / f"{name}-search.h5"
    if name == "sorila" and not out.exists():
        begun = time.perf_counter()
        fit.suggest(out=out)
        spent = time.perf_counter() - begun
        yield Row("one step on `sorila`", f"{spent:.0f} s", f"≤ {ONE_STEP_SECONDS} s", spent <= ONE_STEP_SECONDS)
    found = fit.suggest(STEPS, out=out)
    yield Row(f"`{name}`", described(found), "most pass the check", None)
    gains = ", ".join(f"{row['term']} {row['gain']:.1f}" for row in found.candidates if row["step"] == 1)
    yield Row(f"`{name}`: the first step's gains", gains, "", None)


def run(folder=None, names=()):
    if not SHARED.is_dir():
        return
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore", category=fd.ResultWarning):
        for name in names or MODELS:
            yield from rows_of(name, Path(folder or scratch))


if __name__ == "__main__":
    for line in run(sys.argv[1], sys.argv[2:]):
        print(*line, sep=" | ", flush=True)
