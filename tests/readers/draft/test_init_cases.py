"""Made-up folders that `init` once misread, and the real studies from their raw files."""

import shutil
import tomllib
from pathlib import Path

import pytest

from fem_diffusion.errors import InputError
from fem_diffusion.readers import load_study
from fem_diffusion.readers.draft import draft_study

CASES = Path(__file__).with_name("cases")
STREAM = {"stream.section": "20", "stream.width": "3"}


def defaults(draft):
    return {question["id"]: question["default"] for question in draft.questions}


def assert_counts(draft, **expected):
    assert {name: draft.counts[name] for name in expected} == expected


@pytest.fixture
def case(tmp_path):
    def drafted(name, answers=None):
        folder = shutil.copytree(CASES / name, tmp_path / name, dirs_exist_ok=True)
        return draft_study([folder], answers=answers)

    return drafted


def test_the_centre_is_not_a_corner(case):
    guesses = defaults(case("corner-taken-as-centre"))
    assert (guesses["sites.x"], guesses["sites.y"]) == ("x.center", "y.center")


def test_a_count_is_no_id_and_the_release_date_is_needed(case):
    draft = case("count-taken-as-animal")
    assert_counts(draft, batches=2, released=1600, caught=75)
    assert defaults(draft)["releases.time"] is None and "NEEDED" in draft.problems[0]
    with pytest.raises(InputError, match="NEEDED"):
        load_study(draft.path)
    assert load_study(case("count-taken-as-animal", {"releases.time": "2023-06-01"}).path).records.batches


def test_a_survey_of_plants_is_no_table_of_searches(case):
    draft = case("habitat-survey-as-searches")
    assert_counts(draft, searches=40)
    assert "vegetation.csv" in next(row["choices"] for row in draft.questions if row["id"] == "searches")


def test_row_numbers_are_no_sites_however_deep_the_folder(case):
    guesses = defaults(case("init-depth"))
    assert (guesses["captures.site"], guesses["captures.individual"]) == ("GridID", "Falter_ID")
    assert guesses["unknown_sites"] == "drop"
    assert_counts(case("init-depth", {"unknown_sites": "drop"}), captures=30)


@pytest.mark.parametrize("name", ["stream-numbered-sections-init", "constant-site-beats-section"])
def test_numbered_sections_suggest_a_stream(case, name):
    draft = case(name)
    assert_counts(draft, individuals=200, captures=374, sites=10)
    stream = tomllib.loads(draft.path.read_text("utf-8"))["landscape"]["stream"]
    assert stream["width"] == stream["section"] == "NEEDED"
    data = load_study(case(name, STREAM | {"stream.sections": "1 to 12"}).path)
    assert [site.area for site in data.landscape.sites.values()] == pytest.approx([60] * 12)


def test_sections_along_a_line_of_a_file(case):
    folder = case("stream-numbered-sections-init").path.parent
    (folder / "river.csv").write_text('name,wkt\nmain,"LINESTRING (1000 0, 1100 0, 1100 100)"\n')
    data = load_study(case(folder.name, STREAM | {"stream": "river.csv"}).path)
    assert data.landscape.sites["10"].centroid.coords[0] == pytest.approx((1100, 90))


def test_tracks_in_dated_folders(case):
    assert_counts(case("tracks-in-dated-folders"), captures=21, occasions=3)


def test_a_column_of_deaths_is_asked_about(case):
    draft = case("dead-animals-released")
    assert defaults(draft)["captures.dead"] == "Mortality"
    assert_counts(case("dead-animals-released", {"captures.dead": "Mortality"}), not_released=20)
    assert "captures.dead" not in defaults(case("dead-animals-released", {"captures.dead": "ignore"}))


def test_rounds_of_several_days_are_asked_about(case):
    assert defaults(case("round-over-several-days", STREAM))["rounds"] == "round"
    assert_counts(case("round-over-several-days", STREAM | {"rounds": "round"}), captures=401, searches=60)


def test_batches_that_are_let_go_again_are_refused(case):
    with pytest.raises(InputError, match="let go again"):
        case("batch-released-again", {"kept": "no"})
    release = {"releases.count": "900", "releases.time": "0", "releases.x": "100", "releases.y": "0"}
    draft = case("batch-released-again", STREAM | release)
    assert defaults(draft)["kept"] == "yes"
    assert_counts(draft, released=900, caught=130)


def test_patches_that_a_coarse_map_hides(case):
    draft = case("coarse-map-hides-patches")
    assert defaults(draft)["patch"] == "yes" and load_study(draft.path).landscape.reference == "patch"
    assert "patch" not in load_study(case("coarse-map-hides-patches", {"patch": "no"}).path).landscape.habitats


REAL = {
    "sorila": ({}, {"individuals": 251, "captures": 410, "sites": 112, "searches": 672}),
    "dipper": ({}, {"individuals": 294, "captures": 519, "searches": 7}),
    "stoats": ({}, {"individuals": 20, "captures": 30, "sites": 94, "searches": 94 * 7}),
    "possums": ({}, {"captures": 2402, "not_released": 15, "sites": 167}),
    "lizards": ({}, {"individuals": 68, "captures": 134, "occasions": 14}),
    "moths": ({}, {"individuals": 10_593, "recaptures": 666, "sites": 44, "openings": 674}),
    "flies": ({"sites.radius": "5x5"}, {"released": 5644, "caught": 160, "sites": 227, "trap_days": 227 * 1.5}),
    "borers": ({}, {"batches": 25, "released": 7007, "caught": 1130, "sites": 44}),
    "dunnarts": ({"fieldwork": "traps", "traps": "all"}, {"individuals": 58, "captures": 83, "sites": 200}),
    "voles": (
        {"fieldwork": "traps", "captures.starts": "0, 23, 46, 67", "captures.intervals": "0.5"},
        {"individuals": 158, "captures": 1091, "not_released": 5, "openings": 192 * 17},
    ),
    "fritillaries": (
        {"sites.select": "Cluster"},
        {"individuals": 2159, "recaptures": 162, "sites": 106, "searches": 106 * 12},
    ),
    "salmon": ({"stream.width": "3"}, {"individuals": 334, "captures": 884, "searches": 135 * 7}),
}


@pytest.mark.parametrize("name", REAL)
def test_an_interview_reaches_the_counts_of_a_real_study(shared, tmp_path, name):
    """The script takes each default, but for the answers that only the field notes hold."""
    known, counts = REAL[name]
    asked = []

    def prompt(question):
        asked.extend([] if question.sure else [question.id])
        return None if question.sure else known.get(question.id, question.default)

    draft = draft_study([shared / "real" / name], tmp_path / "study.toml", prompt=prompt)
    assert not draft.questions and not draft.problems and known.keys() <= set(asked) and len(asked) <= 15
    assert_counts(draft, **counts)


def test_ids_that_start_again_for_each_sex(shared, tmp_path):
    draft = draft_study(
        [shared / "real/sorila"], tmp_path / "s.toml", answers={"captures": "REF2_females_data_long.csv"}
    )
    assert defaults(draft)["captures.individual"] == "Individual+Sex"
    assert_counts(draft, individuals=251, searches=672)
