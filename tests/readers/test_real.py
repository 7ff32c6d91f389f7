"""Public field files, exactly as their authors saved them."""

import math

import numpy as np
import pandas as pd
import pytest
import real_maps

import fem_diffusion as fd
from fem_diffusion.errors import InputError
from fem_diffusion.readers import build_study, load_study


def histories(records):
    """The animals' histories without their ids."""
    visits = records.captures.groupby("individual", sort=False)[["time", "site"]].agg(tuple)
    return sorted(zip(visits.time, visits.site, strict=True))


def test_sorila_from_either_table_is_the_prepared_case(shared, field):
    case = load_study(shared / "cases/sorila/study.toml").records

    def read(captures):
        landscape = {"sites": {"file": "sites.csv", "radius": 30, "crs": "EPSG:2393"}}
        data = {"captures": captures, "searches": "effort_wide.csv"}
        return build_study(landscape, data, folder=shared / "real/sorila").records

    field.assert_same(read("captures.csv"), case)
    with pytest.raises(InputError, match=r'individual = \["Individual", "Sex"\]'):
        read("REF2_females_data_long.csv")
    raw = read({"file": "REF2_females_data_long.csv", "columns": {"individual": ["Individual", "Sex"]}})
    assert histories(raw) == histories(case) and len(raw.individuals) == 251


def test_dipper_is_the_prepared_case(shared):
    case = shared / "cases/dipper"
    landscape = {"habitats": case / "habitats.geojson", "sites": case / "sites.geojson"}
    records = build_study(landscape, {"captures": shared / "real/dipper/dipper.inp"}).records
    assert histories(records) == histories(load_study(case).records)
    assert records.individuals.group.value_counts().to_dict() == {"Females": 153, "Males": 141}


def test_dipper_gives_the_values_of_program_mark(shared):
    fit = fd.Study(captures=shared / "real/dipper/dipper.inp").fit(D=1000)
    found = {row["parameter"]: row["estimate"] for row in fit.to_dict()["estimates"]}
    assert [math.exp(-found["mu"]), found["p"]] == pytest.approx([0.560243, 0.902584], abs=1e-4)
    assert -2 * fit.loglik == pytest.approx(666.8377, abs=1e-3)


def test_a_real_map_keeps_its_areas_and_the_likelihood_of_no_map(shared):
    """The benchmark `real_files` does all five maps."""
    triangles, area_change, difference = real_maps.MAPS["rautjarvi"].measure(shared / "real")
    assert triangles < 100_000 and area_change < 0.02 and abs(difference) < 0.1


def test_stoats_agree_as_text_and_as_a_workbook(shared, field):
    text, book = (
        build_study({"sites": {"file": traps, "radius": 50}}, {"captures": captures}, folder=shared / "real/stoats")
        for traps, captures in [("stoattrap.txt", "stoatcapt.txt"), ("stoat.xlsx", "stoat.xlsx")]
    )
    field.assert_same(book.records, text.records)
    assert book.landscape.sites == text.landscape.sites
    assert [len(text.records.individuals), len(text.records.captures), len(text.records.searches)] == [20, 30, 94 * 7]


def test_possums(shared):
    landscape = {"habitats": {"file": "OVforest.shp", "column": "forest"}, "sites": {"file": "trap.txt", "radius": 10}}
    data = build_study(landscape, {"captures": "capt.txt"}, folder=shared / "real/possums")
    captures, animals = data.records.captures, data.records.individuals
    assert [len(data.landscape.sites), len(captures), (~captures.released).sum()] == [167, 2402, 15]
    assert animals.session.value_counts().sort_index().tolist() == [223, 206, 148, 162, 154, 135]
    assert animals.columns.tolist() == ["session", "Sex", "Ageclass"]


def test_lizards_in_cells(shared):
    landscape = {"sites": {"file": "trap.txt", "cell": 100}}
    data = build_study(landscape, {"captures": "capt.txt"}, folder=shared / "real/lizards")
    assert [len(data.records.individuals), len(data.records.captures), len(data.records.searches)] == [68, 134, 9 * 14]
    first = data.records.captures.query("individual == '38'").iloc[0]
    assert first.time == 2 and data.landscape.sites[first.site].bounds == pytest.approx((400, 400, 500, 500))


def trapping(folder, sites, **data):
    landscape = {"sites": sites, "crs": "local", "patch": "grass", "background": "grass", "margin": 200}
    return build_study(landscape, data, folder=folder).records


def test_moths_in_light_traps(shared):
    folder = shared / "real/moths"
    landscape = {"habitats": "habitats.geojson", "sites": "sites.geojson"}
    data = {"captures": "captures.csv", "traps": "traps.csv", "covariates": "traits.csv"}
    records = build_study(landscape, data, folder=folder).records
    assert (len(records.individuals), len(records.captures), len(records.traps)) == (10_593, 10_593 + 666, 674)
    assert set(records.individuals.query("species == 'Lymantria monacha'").wingspan_mm) == {44}


def test_one_batch_of_flies(shared):
    traps = {"start": [0, 0.5], "end": [0.5, 1.5]}
    sites = {"file": "traps.csv", "area": 25}
    records = trapping(shared / "real/flies", sites, releases="releases.csv", captures="captures.csv", traps=traps)
    caught = records.captures[~records.captures.released]
    assert len(records.individuals) == 5644 and caught.groupby("time").size().to_dict() == {0.5: 60, 1.5: 100}
    assert (caught.site == "1").sum() == 142 and len(records.traps) == 2 * 227


def test_dunnarts_on_two_grids(shared):
    sites = {"file": ["trapfile_campbells_MGA2020.txt", "trapfile_scrammy_MGA2020.txt"], "radius": 5}
    captures = {"file": "captfile_zeros.txt", "occasions": "last"}
    records = trapping(shared / "real/dunnarts", sites, captures=captures, traps="all")
    assert (len(records.individuals), len(records.captures), len(records.traps)) == (58, 83, 200 * 7)
    assert (records.individuals.session == "scrammysix").sum() == 19


def test_voles_from_r_and_from_text(shared, field):
    pytest.importorskip("rdata")

    def read(traps, captures):
        captures = {"file": captures, "starts": {1: 0, 2: 23, 3: 46, 4: 67}, "intervals": 0.5}
        return trapping(shared / "real/voles", {"file": traps, "radius": 1}, captures=captures, traps="all")

    records = read("fieldvole.RData", "fieldvole.RData")
    field.assert_same(records, read("trap.txt", "capt.txt"))
    assert records.individuals.sex.value_counts().to_dict() == {"F": 118, "M": 40}
    assert (len(records.captures), (~records.captures.released).sum(), len(records.traps)) == (1091, 5, 192 * 17)


def test_borers_in_batches_named_by_several_columns(shared):
    file = shared / "real/borers/owens_recap.csv"
    rows = pd.read_csv(file).query("trapID != 'RP'")
    traps = rows.groupby("trapID").dist.first()
    bearing = np.arange(len(traps)) * np.pi * (3 - np.sqrt(5))
    sites = pd.DataFrame({"x": traps * np.cos(bearing), "y": traps * np.sin(bearing)}).rename_axis("site")
    batch = ["lure", "date", "nfly"]
    releases = rows[batch].drop_duplicates().assign(count=rows.nfly, time=0, x=0, y=0)
    captures = {"file": rows.assign(time=1), "columns": {"batch": batch, "count": "ntrap", "time": "time"}}
    releases = {"file": releases, "columns": {"batch": batch, "time": "time"}}
    opening = {"start": [0], "end": [1]}
    counts = trapping(
        ".", {"file": sites, "radius": 3}, releases=releases, captures=captures, traps=opening
    ).design_counts()
    assert (counts["batches"], counts["released"], counts["caught"], counts["traps"]) == (25, 7007, 1130, 44)
