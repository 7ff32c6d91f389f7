import pytest

from fem_diffusion.errors import InputError
from fem_diffusion.readers import build_study

TRAPS = "# Detector x y usage / cover\n1 1000 1000 1101 / open\n2 1100 1000 0111 / shrub\n"
CAPTURES = "# Session ID Occasion Detector sex\nA 01 1 1 f\nA 01 -3 2 f # died\nA,1,2,2,NA\nB\t1\t4\t1\tm\nC NONE 0 0\n"


def secr(field, captures=CAPTURES, traps=TRAPS, **keys):
    sites = {"file": field.write("trap.txt", traps), "radius": 10}
    landscape = {"sites": sites, "background": "matrix", "margin": 200}
    return build_study(landscape, {"captures": {"file": field.write("c.txt", captures), **keys}}, folder=field.folder)


def rows(frame):
    return list(frame.itertuples(index=False, name=None))


def test_secr_sessions_are_independent_repeats(field):
    data = secr(field)
    expected = [("A/01", 1, "1", True), ("A/01", 3, "2", False), ("A/1", 2, "2", True), ("B/1", 4, "1", True)]
    assert rows(data.records.captures) == expected
    assert rows(data.records.individuals.fillna("")) == [("A", "f"), ("A", ""), ("B", "m")]
    assert [row[:2] for row in rows(data.records.searches)] == [
        (1, "1"),
        (2, "1"),
        (2, "2"),
        (3, "2"),
        (4, "1"),
        (4, "2"),
    ]
    assert data.landscape.site_covariates.cover.tolist() == ["open", "shrub"]


def test_secr_sessions_can_be_chosen_or_put_on_one_time_axis(field):
    assert rows(secr(field, session="B", intervals=[1, 1, 5]).records.captures) == [("1", 8, "1", True)]
    records = secr(field, starts={"A": 1, "B": 101}).records
    assert rows(records.captures.query("individual == '1'")) == [("1", 2, "2", True), ("1", 104, "1", True)]
    assert sorted(set(records.searches.time)) == [1, 2, 3, 4, 101, 102, 103, 104]
    with pytest.raises(InputError, match="'B' starts before 'A' ends"):
        secr(field, starts={"A": 1, "B": 4})


def test_secr_sessions_of_unequal_length_are_not_overlaid(field):
    traps = "1 1000 1000\n2 1100 1000\n"
    with pytest.raises(InputError, match=r"end on different occasions \(A: 3, B: 4\)"):
        secr(field, traps=traps)
    assert len(secr(field, traps=traps, occasions=5).records.searches) == 10


def test_secr_files_with_a_title_and_a_header_row(field):
    field.assert_same(secr(field, "Possum data\n" + CAPTURES[2:], "Grid\n" + TRAPS[2:]).records, secr(field).records)


def test_a_damaged_first_trap_is_not_taken_for_a_header(field):
    with pytest.raises(InputError, match="row 1: 'y' must be a number"):
        sites = {"file": field.write("trap.txt", "1 1000 NA\n2 1100 1000\n"), "radius": 10, "format": "secr"}
        build_study({"sites": sites}, folder=field.folder)


def test_secr_usage_as_effort(field):
    searches = secr(field, traps="1,1000,1000,1,0,0,2.5\n2,1100,1000,0,1,0.5,0\n").records.searches
    assert rows(searches) == [(1, "1", 1), (2, "2", 1), (3, "2", 0.5), (4, "1", 2.5)]


def test_secr_polygons_and_positions_without_headers(field):
    corners = [(0, 0), (0, 100), (100, 100), (100, 0)]
    traps = "".join(f"{name} {x + at} {y + 500}\n" for name, at in [("p", 500), ("q", 800)] for x, y in corners)
    landscape = {"sites": field.write("trap.txt", traps), "background": "matrix", "margin": 200}
    data = build_study(
        landscape, {"captures": field.write("c.txt", "1 a 1 510 550\n1 a 3 890.5 501\n")}, folder=field.folder
    )
    assert rows(data.records.captures) == [("a", 1, "p", True), ("a", 3, "q", True)]
    assert data.landscape.sites["q"].area == pytest.approx(10_000)
    assert len(data.records.searches) == 6


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A 5 0 1 f", "row 7: the occasion must be a whole number"),
        ("A 5 9 1 f", "row 7: the occasion is later than the last one, 4"),
        ("A 5 1 1", "row 7: expected 5 values"),
        ("A 5 1 7 f", "row 7: unknown site '7'"),
        ("A 5 3 1 f", "row 7: 1 capture at a site that was not searched"),
    ],
)
def test_bad_secr_rows_are_named(field, line, message):
    with pytest.raises(InputError, match=message):
        secr(field, CAPTURES + line)


def mark(field, text, landscape=None, **keys):
    return build_study(landscape, {"captures": {"file": field.write("h.inp", text), **keys}}, folder=field.folder)


def test_mark_counts_groups_losses_and_covariates(field):
    text = "/* two\nlines; */ 101 2 0 1.5;\n/* 7 */ 011 0 -1 2.5 ;\n"
    records = mark(field, text, groups={"sex": ["m", "f"]}, covariates="mass", intervals=[2, 0.5]).records
    assert records.captures.time.tolist() == [1, 3.5, 1, 3.5, 3, 3.5]
    assert records.captures.released.tolist() == [True] * 5 + [False]
    assert records.individuals.to_dict("list") == {"sex": ["m", "m", "f"], "mass": [1.5, 1.5, 2.5]}
    assert mark(field, text).records.individuals.to_dict("list") == {"group": ["1", "1", "2"], "cov1": [1.5, 1.5, 2.5]}


def test_mark_multistate_and_an_occasion_without_a_search(field):
    records = mark(field, "A.0B 1;\n0.2A 1;\n", field.landscape, states={"A": 1, "B": "Kärr"}).records
    assert records.captures.site.tolist() == ["1", "Kärr", "2", "1"]
    assert records.searches.groupby("time").size().to_dict() == {1: 3, 3: 3, 4: 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("101 1;\n110 1;\n11 1;", "row 3: the history does not have the 3 occasions"),
        ("101 1;\n110 1", "row 2: the history does not end with a semicolon"),
        ("101 1;\n/* open\n110 1;", "row 2: the comment that opens here is never closed"),
        ("101 3 4;\n110 2 1;", "could be counts of groups or covariates"),
        ("101 1.5;", "row 1: expected 1 whole count"),
        ("101 99999999999;", "over the limit"),
        ("1.1 1;\n111 1;", "row 1: a dot marks an occasion"),
    ],
)
def test_bad_mark_files_are_named(field, text, message):
    with pytest.raises(InputError, match=message):
        mark(field, text)


def test_mark_states_must_be_sites(field):
    with pytest.raises(InputError, match="name no site, but the map has 3"):
        mark(field, "101 1;", field.landscape)
    with pytest.raises(InputError, match="the states 'A', 'B' are not sites"):
        mark(field, "A0B 1;", field.landscape)


def test_mark_dead_recoveries_are_not_read_as_live_captures(field):
    name = field.write("l.inp", "100000 5;\n110000 2;\n101001 3;\n001000 1;\n000011 4;\n")
    keys = {"file": name, "states": {"1": "1"}}
    assert "LDLD" in field.problems(keys, None)
    assert len(field.load(keys | {"intervals": 1}, None).records.individuals) == 15


def test_select_applies_to_other_programs_files(field):
    name = field.write("c.txt", "# Session ID Occasion Detector sex\nA 1 1 1 f\nA 1 2 2 f\nA 2 3 2 m\n")
    records = field.load({"file": name, "select": {"sex": "f"}}, None).records
    assert list(records.individuals.index) == ["1"] and records.searches.time.max() == 3


def secr_files(field, traps, captures, data=None, **keys):
    landscape = {"sites": {"file": field.write("trap.txt", traps), "radius": 20}, "margin": 100, "crs": "local"}
    captures = {"file": field.write("capt.txt", captures), **keys}
    return build_study(landscape, {"captures": captures, **(data or {})}, folder=field.folder)


def test_bent_transects_are_not_polygons(field):
    lines, on_line = "1 0 0\n1 100 40\n1 200 0\n", "s 1 1 50 20\ns 1 2 150 20\ns 2 3 100 40\n"
    inside = on_line.replace(" 20", " 10")
    for traps, captures in ((lines, on_line), (f"# Transect x y\n{lines}", inside)):
        with pytest.raises(InputError, match=r"trap.txt: .*transects"):
            secr_files(field, traps, captures)
    for traps, captures in ((lines, inside), (f"{lines}1 0 0\n", on_line)):
        assert secr_files(field, traps, captures).landscape.sites["1"].area == pytest.approx(4000)


def test_usage_in_joined_counts(field):
    captures = "s 1 1 A\ns 1 5 B\n"
    searches = secr_files(field, "A 0 0 11211\nB 100 0 21011\n", captures).records.searches
    assert list(searches.effort[searches.site == "A"]) == [1, 1, 2, 1, 1] and len(searches) == 9
    with pytest.raises(InputError, match=r"trap.txt: its usage .* Put spaces between"):
        secr_files(field, "A 0 0 11211\nB 100 0 1012\n", captures)


def test_secr_occasions_as_open_traps(field):
    keys = {"starts": {"s": 0, "t": 10}, "intervals": {"s": 0.5, "t": [0.5, 1]}}
    records = secr_files(field, "A 0 0\nB 99 0\n", "s 1 2 A\nt 1 3 B\n", {"traps": "all"}, **keys).records
    own = records.traps[records.traps.site == "A"]
    assert list(own.start) == [-0.5, 0, 9.5, 10, 10.5] and list(own.end) == [0, 0.5, 10, 10.5, 11.5]
    assert records.searches.empty


def test_marks_own_statements(field):
    text = "proc title x;\nproc chmatrix occasions=3 groups=2 etype=Live;\nglabel(1)=Males;\nglabel(2)=Females;\n"
    text += "time interval 1 2;\n110 3 1;\n101 2 4;\n"
    records = mark(field, text).records
    assert records.individuals.group.value_counts().to_dict() == {"Males": 5, "Females": 5}
    assert list(records.searches.time) == [1, 2, 4]
    with pytest.raises(InputError, match="type 'Known'"):
        mark(field, text.replace("Live", "Known"))


@pytest.mark.parametrize(
    "text", ["10101010 20;\n10101011 3;\n10101100 3;\n10110000 4;\n11000000 4;\n", "/* known fate */\n10 20;\n11 5;\n"]
)
def test_known_fates_of_one_cohort_are_not_recaptures(field, text):
    with pytest.raises(InputError, match="LDLD"):
        mark(field, text)
    assert "LDLD" in "".join(mark(field, text, intervals=0.5).notes)
