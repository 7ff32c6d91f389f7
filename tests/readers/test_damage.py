"""Damaged input is read into valid records or refused with an InputError, never anything else."""

import io
import random

import numpy as np
import openpyxl
import pytest

from fem_diffusion.errors import InputError
from fem_diffusion.readers import build_study, load_study

PIECES = [
    *("", " ", "\n", "\r", ",", ";", "\t", '"', "'", "#", "/", "/*", "*/", "-", ".", "0", "1", "2", "-1", "NA", "NONE"),
    *("1e999", "9" * 30, "inf", "²", "٣", "\0", "\ufeff", "ß", "%", "=", "[", "{", "x", "y", "time", "site", "effort"),
    *("geometry", "released", "row", "moment", "2020-06-11", "1/2/03", "12:30", "43993", "0001-01-01", "true"),
]
FILES = {
    "captures": "individual,time,site,sex,released\na,11/06/2020 10:30,1,f,1\na,13/06/2020,2,f,0\nb,11/06/2020,2,m,1\n",
    "positions": "individual;time;x;y\na;2020-06-11;1050,5;1050\na;2020-06-13;1350;1050\n",
    "searches": "time,site,effort,wind\n2020-06-11,1,1,3\n2020-06-11,2,0.5,4\n2020-06-13,2,1,0\n",
    "wide": "site,2020-06-11,2020-06-13\n1,1,0\n2,0.5,1\n",
    "activity": "time,activity,sun\n2020-06-11,1,3\n2020-06-12,0.5,2\n",
    "secr": "# Session ID Occasion Detector sex\nA 1 1 1 f\nA 1 -3 2 f\nB 2 3 2 m\n",
    "traps": "# Detector x y\n1 1050 1050 111 / a\n2 1350 1050 011 / b\n",
    "polygons": "1 1000 1000\n1 1000 1100\n1 1100 1100\n2 1300 1000\n2 1300 1100\n2 1400 1100\n",
    "mark": "/* 2 groups */\n1021 2 0 1.5;\n0220 0 -1 2.5;\n0012 1 1 3;\n",
}


def damage(text, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randrange(len(text) + 1)
        lines = text.splitlines(keepends=True) or [""]
        words = text.replace(",", " ").replace(";", " ").split() or ["a"]
        text = rng.choice(
            [
                text[:start] + rng.choice(PIECES) + text[start + rng.choice([0, 1, 3, 10]) :],
                text.replace(rng.choice(words), rng.choice(PIECES), rng.choice([1, -1])),
                text.replace(rng.choice(words), rng.choice(PIECES), 1),
                rng.choice([text[:start], text[start:], "".join(rng.choices(lines, k=len(lines))), lines[0]]),
            ]
        )
    return text


def assert_valid(data):
    captures, searches = data.records.captures, data.records.searches
    assert captures.equals(captures.sort_values(["individual", "time"]))
    assert not captures.duplicated(["individual", "time"]).any() and not searches.duplicated(["time", "site"]).any()
    assert list(data.records.individuals.index) == list(captures.individual.unique())
    assert set(searches.site) <= set(data.landscape.sites) and searches.time.is_monotonic_increasing
    assert np.isfinite(searches[["time", "effort"]].to_numpy()).all() and (searches.effort >= 0).all()
    effort = captures.merge(searches[["time", "site", "effort"]], how="left").effort
    assert effort.notna().all() and (effort[captures.duplicated("individual")] > 0).all()
    assert captures.released[captures.duplicated("individual", keep="last")].all()
    assert data.records.activity.activity.between(0, 1).all()


def attempt(field, kind, text, rng):
    files = {name: field.write(f"{name}.txt", text if name == kind else FILES[name]) for name in FILES}
    landscape = dict(field.landscape)
    data = {"captures": files["positions" if kind == "positions" else "captures"], "activity": files["activity"]}
    data["searches"] = files["wide" if kind == "wide" else "searches"]
    if kind in ("secr", "traps", "polygons"):
        landscape["sites"] = files[kind] if kind == "polygons" else {"file": files["traps"], "radius": 10}
        data = {"captures": files["secr"]}
    if kind == "mark":
        data = {"captures": {"file": files["mark"], "format": "mark"}}
    lenient = {"unknown_sites": "drop", "outside": "drop", "ids": "loose", "repeated_searches": "sum"}
    lenient |= {"unsearched": rng.choice(["add", "drop", "release"]), "after_loss": rng.choice(["drop", "release"])}
    lenient |= {"time_of_day": rng.choice(["keep", "drop"]), "conflicts": "commonest"}
    return build_study(landscape, data | rng.choice([{}, lenient]), folder=field.folder)


@pytest.mark.parametrize("kind", FILES)
def test_damaged_tables(field, kind, rounds=10):
    assert_valid(attempt(field, kind, FILES[kind], random.Random(0)))
    for seed in range(rounds):
        rng = random.Random(f"{kind} {seed}")
        try:
            assert_valid(attempt(field, kind, damage(FILES[kind], rng), rng))
        except InputError as error:
            assert error.problems


def test_damaged_workbooks(field):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for line in field.captures.splitlines():
        book.active.append(line.split(","))
    book.save(saved)
    rng, content = random.Random(1), saved.getvalue()
    for _ in range(8):
        at = rng.randrange(len(content))
        try:
            field.assert_clean(field.load(field.write("c.xlsx", content[:at] + rng.randbytes(4) + content[at + 4 :])))
        except InputError as error:
            assert "c.xlsx" in str(error)


VALUES = [
    "1",
    "-1",
    "nan",
    "1e400",
    '""',
    '"x"',
    '"all"',
    "true",
    "[]",
    "[[1]]",
    '["a", 1]',
    "{}",
    "{ a = 1 }",
    "2020-06-11",
]
KEYS = [
    *("data", "models", "models.A", "models.A.D", "mesh", "mesh.order", "mesh.file", "mesh.tolerance", "priors.D"),
    *("data.searches", "data.activity", "data.activity.file", "data.snap", "data.drop_missing", "data.date_format"),
    *(f"data.captures.{key}" for key in ("columns", "columns.time", "columns.x", "format", "sheet", "encoding", "crs")),
    *(
        f"data.captures.{key}"
        for key in ("separator", "header_row", "fill_down", "factors", "missing_values", "select")
    ),
    *(f"data.captures.{key}" for key in ("groups", "states", "intervals", "covariates", "starts", "session")),
]


def test_any_value_under_any_key(field, rounds=30):
    field.write("trap.txt", FILES["traps"])
    rng = random.Random(2)
    for _ in range(rounds):
        name = field.write(
            *rng.choice([("c.inp", FILES["mark"]), ("c.txt", FILES["secr"]), ("c.csv", FILES["captures"])])
        )
        text = f'landscape.sites = {{ file = "trap.txt", radius = 10 }}\ndata.captures.file = "{name}"\n'
        text += f"{rng.choice(KEYS)} = {rng.choice(VALUES)}\n"
        try:
            assert_valid(load_study(field.folder / field.write("study.toml", text)))
        except InputError as error:
            assert error.problems


OPENINGS = "site,start,end,effort,done\n1,2020-06-10 21:00,2020-06-11 06:00,1,yes\n2,2020-06-11,2020-06-13,2,yes\n"
DESIGNS = {
    "traps": {"captures": FILES["captures"], "traps": OPENINGS, "encounters": "time,site,count\n2020-06-13,2,3\n"},
    "positions": {
        "captures": "individual,time,site,x,y\na,1,,800,700\na,2,1,1050,1020\nb,1.5,2,,\nb,2,,1404,1050\n",
        "searches": "site,from,to\n1,1,2\n2,2,3\n",
        "position_error": 2,
    },
    "batches": {
        "releases": "batch,time,count,x,y,sex\npink,0,12,1050,1050,f\nblue,1,3,800,700,m\n",
        "captures": "batch,time,site,count\npink,1,1,2\nblue,2,1,1\nblue,3,1,0\n",
        "covariates": "sex,mass\nf,1\nm,2\n",
        "traps": "all",
    },
    "layouts": {
        "captures": ["individual,sex,V1,V2,V3\na,f,1,0,2\nb,m,0,2,2\n", "id,day,site\nA,4,1\nc,4,2\n"],
        "covariates": ["time,wind\n1,2\n2,3\n", "site,time,who\n1,1,x\n2,2,y\n", "site,size\n1,3\n2,4\n"],
    },
}


def assert_valid_design(records):
    captures, traps = records.captures, records.traps
    assert captures.equals(captures.sort_values(["individual", "time"]))
    assert list(records.individuals.index) == list(captures.individual.unique())
    assert not captures.duplicated(["individual", "time"]).any()
    assert traps.start.is_monotonic_increasing and (traps.end > traps.start).all()
    assert not (traps.start < traps.groupby("site").end.shift()).any()
    searches = records.searches[records.searches.effort > 0]
    chances = {*zip(searches.time, searches.site, strict=True), *zip(traps.end, traps.site, strict=True)}
    again = captures[captures.duplicated("individual")]
    assert set(zip(again.time, again.site, strict=True)) <= chances


@pytest.mark.parametrize("design", DESIGNS)
def test_damaged_tables_of_each_design(field, design, rounds=4):
    for seed in range(rounds):
        rng = random.Random(f"{design} {seed}")

        def saved(name, text, rng=rng, seed=seed):
            if isinstance(text, list):
                return [saved(f"{name}{at}", part) for at, part in enumerate(text)]
            if "\n" not in str(text):
                return text
            return field.write(f"{name}.txt", damage(text, rng) if seed and rng.random() < 0.35 else text)

        data = {name: saved(name, text) for name, text in DESIGNS[design].items()}
        lenient = {
            "unknown_sites": "drop",
            "outside": "drop",
            "unmarked": "drop",
            "unsearched": rng.choice(["add", "drop"]),
        }
        lenient |= {"while_open": rng.choice(["end", "split"])} if "traps" in data else {}
        try:
            assert_valid_design(
                build_study(field.landscape, data | rng.choice([{}, lenient]), folder=field.folder).records
            )
        except InputError as error:
            assert seed and error.problems
