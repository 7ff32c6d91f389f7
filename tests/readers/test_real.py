"""Public field files, exactly as their authors saved them."""

import math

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
