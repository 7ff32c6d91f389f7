"""R's .rds and .RData, written here byte by byte as "R Internals" describes them."""

import bz2
import gzip
import lzma
import struct

import numpy as np
import pandas as pd
import pytest

from fem_diffusion.errors import InputError
from fem_diffusion.readers import build_study

pytest.importorskip("rdata")


def ints(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def string(text):
    return ints(9, -1) if text is None else ints(9 | 8 << 12, len(text.encode())) + text.encode()


def pairs(named):
    return b"".join(ints(2 | 1 << 10, 1) + string(name) + value for name, value in named.items()) + ints(254)


def vector(values, kind=None, **attributes):
    """A list of objects, or a vector of text or numbers. In an attribute's name, _ is a dot."""
    values = list(values)
    if isinstance(values[0], bytes):
        code, body = 19, b"".join(values)
    elif any(isinstance(value, str) for value in values):
        code, body = 16, b"".join(map(string, values))
    elif isinstance(values[0], int):
        code, body = 13, ints(*values)
    else:
        code, body = 14, struct.pack(f">{len(values)}d", *values)
    attributes = {name.replace("_", "."): value for name, value in attributes.items()}
    attributes |= {"class": vector(kind.split())} if kind else {}
    return (
        ints(code | bool(attributes) << 9 | bool(kind) << 8, len(values))
        + body
        + (pairs(attributes) if attributes else b"")
    )


def frame(rows, columns, kind="data.frame", **attributes):
    names = vector([-(2**31), -rows] if isinstance(rows, int) else rows)
    return vector(columns.values(), kind, names=vector(columns), row_names=names, **attributes)


def rds(item):
    return b"X\n" + ints(2, 0x40300, 0x20300) + item


def workspace(**objects):
    return gzip.compress(b"RDX2\n" + rds(pairs(objects)))


def captures(time):
    sex = vector([1, 1, 2, 2, 1, 1], "factor", levels=vector("fm"))
    return frame(6, {"individual": vector("aabbcc"), "time": time, "site": vector([*"1222", "Kärr", "1"]), "sex": sex})


DAYS = np.array([0.0, 2, 0, 1, 1, 21]) + 18424
DATED = captures(vector(DAYS, "Date"))
SEARCHES = frame(1, {"time": vector(["2020-06-11"]), "site": vector([1]), "effort": vector([1.0])})


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, bytes])
def test_a_data_frame_with_factors_and_dates(field, pack):
    field.assert_clean(field.load(field.write("c.rds", pack(rds(DATED)))))


@pytest.mark.parametrize(("zone", "hours"), [("Pacific/Auckland", -3), ("", -3), ("UTC", 23)])
def test_moments_are_on_the_observers_clock(field, zone, hours):
    time = vector(DAYS * 86400 + hours * 3600, "POSIXct POSIXt", tzone=vector([zone]))
    field.assert_clean(field.load(field.write("c.rds", rds(captures(time)))))


def test_the_object_is_chosen_by_its_columns_or_by_name(field):
    name = field.write("all.RData", workspace(effort=SEARCHES, year=vector([DATED], names=vector(["caught"]))))
    field.assert_clean(field.load(name))
    field.assert_clean(field.load({"file": name, "object": "year$caught"}))
    assert "has no object 'efort'. Did you mean 'effort'" in field.problems({"file": name, "object": "efort"})
    assert "any of the objects 'a', 'b'" in field.problems(field.write("two.rda", workspace(a=DATED, b=DATED)))


@pytest.mark.parametrize("content", [b"", b"individual,time,site\n", gzip.compress(rds(DATED))[:-30], rds(DATED)[:-30]])
def test_a_damaged_file_is_named(field, content):
    assert "c.rds: could not be read as a file of R" in field.problems(field.write("c.rds", content))


def test_points_of_sf(field):
    points = vector(
        [vector([1050.0, 1050.0], "XY POINT sfg"), vector([1350.0, 1050.0], "XY POINT sfg")], "sfc_POINT sfc"
    )
    item = frame(2, {"id": vector("aa"), "time": vector([1, 2]), "geom": points}, "sf data.frame")
    assert list(field.load(field.write("c.rds", rds(item)), "all").records.captures.site) == ["1", "2"]


def test_polygons_of_sf_as_the_sites(field):
    square = vector([vector([0.0, 50, 50, 0, 0, 0, 0, 50, 50, 0], dim=vector([5, 2]))], "XY POLYGON sfg")
    sites = frame(1, {"site": vector("A"), "geometry": vector([square], "sfc_POLYGON sfc")}, "sf data.frame")
    landscape = {"sites": field.write("s.rds", rds(sites)), "margin": 100, "crs": "local"}
    assert build_study(landscape, folder=field.folder).landscape.sites["A"].area == pytest.approx(2500)


def traps(detector="multi", usage=None):
    more = {} if usage is None else {"usage": vector(np.ravel(usage, "F").astype(float), dim=vector(np.shape(usage)))}
    columns = {"x": vector([0.0, 50.0]), "y": vector([0.0, 0.0])}
    bait = frame(2, {"bait": vector(["oats", "nut"])})
    return frame(["A", "B"], columns, "traps data.frame", detector=vector([detector]), covariates=bait, **more)


def capthist(occasions=3, **attributes):
    """m1 is in A on the first occasion, and dies in B on the last; m2 is in B on the second."""
    counts = np.zeros((2, occasions, 2))
    counts[0, 0, 0], counts[0, -1, 1], counts[1, 1, 1] = 1, -1, 1
    names = vector([vector(["m1", "m2"]), ints(254), ints(254)])
    sex = frame(2, {"sex": vector("fm")})
    return vector(counts.ravel("F"), "capthist", dim=vector(counts.shape), dimnames=names, covariates=sex, **attributes)


def secr(field, item, data=None, **keys):
    name = field.write("ch.RData", workspace(ch=item))
    landscape = {"sites": {"file": name, "radius": 5}, "margin": 100, "crs": "local"}
    return build_study(landscape, {"captures": {"file": name, **keys}, **(data or {})}, folder=field.folder)


def test_a_capthist_equals_its_text_files(field):
    data = secr(field, capthist(traps=traps(usage=[[1, 0, 2], [1, 1, 1]])))
    landscape = {
        "sites": {"file": field.write("t.txt", "A 0 0 102\nB 50 0 111\n"), "radius": 5},
        "margin": 100,
        "crs": "local",
    }
    text = field.write("c.txt", "# Session ID Occasion Detector sex\n1 m1 1 A f\n1 m1 -3 B f\n1 m2 2 B m\n")
    field.assert_same(data.records, build_study(landscape, {"captures": text}, folder=field.folder).records)
    assert list(data.records.searches.effort) == [1, 1, 1, 2, 1]
    assert list(data.landscape.site_covariates.bait) == ["oats", "nut"]


def sessions(*parts):
    return vector(parts, "capthist list", names=vector(["may", "june"]))


def test_sessions_of_different_lengths_end_together(field):
    records = secr(field, sessions(capthist(3, traps=traps()), capthist(5, traps=traps()))).records
    times = records.captures.groupby("individual").time.agg(list).to_dict()
    assert times == {"june/m1": [1, 5], "june/m2": [2], "may/m1": [3, 5], "may/m2": [4]}


def test_sessions_with_their_own_usage_as_open_traps(field):
    item = sessions(capthist(traps=traps()), capthist(traps=traps(usage=[[1, 0, 0], [0, 1, 3]])))
    with pytest.raises(InputError, match="differ in their detectors or their usage"):
        secr(field, item)
    records = secr(field, item, {"traps": "all", "after_loss": "release"}, starts={"may": 1, "june": 31}).records
    expected = pd.DataFrame(
        {"site": list("ABB"), "start": [30.0, 31, 32], "end": [31.0, 32, 33], "effort": [1.0, 1, 3]}
    )
    pd.testing.assert_frame_equal(records.traps[6:].reset_index(drop=True), expected)


def test_transects_are_refused(field):
    with pytest.raises(InputError, match="of the kind 'transect'"):
        secr(field, capthist(traps=traps("transect")))


def test_a_capthist_of_opencr_without_traps_has_one_closed_site(field):
    item = vector([1.0, 1, 0, 1, 1, 0], "capthist", dim=vector([2, 3, 1]), intervals=vector([1.0, 2.5]))
    records = build_study(None, {"captures": field.write("d.rds", rds(item))}, folder=field.folder).records
    assert list(records.captures.time) == [1, 4.5, 1, 2] and len(records.searches) == 3


def test_a_history_of_opencr_may_stand_for_several_animals(field):
    item = vector([1.0, 1, 0, 1], "capthist", dim=vector([2, 2, 1]), covariates=frame(2, {"freq": vector([3, -2])}))
    captures = build_study(None, {"captures": field.write("d.rds", rds(item))}, folder=field.folder).records.captures
    assert captures.groupby("individual").size().tolist() == [1, 1, 1, 2, 2] and (~captures.released).sum() == 2
