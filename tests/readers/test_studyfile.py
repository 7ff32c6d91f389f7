import pytest

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers import build_study, load_study, reference
from fem_diffusion.readers.field import spec
from fem_diffusion.readers.maps import distances, radial, sections, streams, tracks
from fem_diffusion.study.data import Model, Numerics


def load(field, text, encoding="utf-8"):
    field.write("sites.csv", "site,x,y,radius\n1,1050,1050,50\n2,1350,1050,50\n")
    field.write("study.toml", f'[landscape]\nsites = "sites.csv"  # Kärr\n{text}\n'.encode(encoding))
    return load_study(field.folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_landscape_alone_is_a_study(field, encoding):
    data = load(field, "", encoding)
    assert data.models == {"default": Model(k="~ habitat")} and data.numerics == Numerics()
    assert data.records.captures.columns.tolist() == ["individual", "time", "site", "released"]
    assert data.records.searches.empty and data.records.activity.time.dtype == float


def test_models_mesh_and_priors(field):
    field.write("mesh.npz", "")
    data = load(
        field,
        '[models.B]\nD = 5\nk = { patch = 1, matrix = 0.1 }\n[models.A]\np = "~ site"\n'
        '[mesh]\nfile = "mesh.npz"\norder = 1\n[priors]\nD = { median = 100 }',
    )
    assert list(data.models.items()) == [("B", Model(D=5.0, k={"patch": 1, "matrix": 0.1})), ("A", Model(p="~ site"))]
    assert data.numerics == Numerics(order=1, refine=False, file=str((field.folder / "mesh.npz").resolve()))
    assert data.priors == {"D": {"median": 100.0}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model.A]", "unknown key 'model'. Did you mean 'models'"),
        ("[models.A]\nd = 1", "unknown key 'models.A.d'. Did you mean 'D'"),
        ("[models]\nD = 1", "'models.D' belongs to no model"),
        ("[models.A]\nD = true", "'models.A.D' must be a formula"),
        ("[models.A]\nD = nan", "'models.A.D' must be a formula"),
        ('[models.A]\nk = { a = "1" }', "'models.A.k.a' must be a number"),
        ("[mesh]\norder = 3", "'mesh.order' must be a whole number from 1 to 2"),
        ("[mesh]\ntolerance = 0", "'mesh.tolerance' must be a number above 0"),
        ('[mesh]\nfile = "gone.npz"', "'mesh.file'.*no such file"),
        ("[priors]\nq = {}", "unknown key 'priors.q'"),
        ('[data]\ncaptures = { fil = "c.csv" }', "unknown key 'data.captures.fil'. Did you mean 'file'"),
        ('[data]\ncaptures = { file = "sites.csv", session = 1 }', "'data.captures.session' does not apply"),
        ('[data]\nunsearched = "skip"', "'data.unsearched' must be \"error\" or"),
        ('[data]\ncaptures = "C:\\Users\\c.csv"', r"line 4.*Write paths with /"),
        ("[data]\ncaptures = c.csv", "line 4.*captures = c.csv"),
        ("a = " + "[" * 5000, "not a valid study file"),
    ],
)
def test_mistakes_are_named(field, text, message):
    with pytest.raises(InputError, match=message):
        load(field, text)


def test_tables_are_checked_even_if_the_map_cannot_be_read(field):
    with pytest.raises(InputError) as raised:
        build_study({"sites": "gone.shp"}, {"searches": {"time": [1], "site": [1], "effort": [-1]}}, mesh={"order": 0})
    assert len(raised.value.problems) == 3


@pytest.mark.parametrize("limit", ["SITES", "SEARCHES", "SEARCH_TIMES", "TIME_SPAN"])
def test_limits_on_a_study(field, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    assert "over the limit of 2" in field.problems(searches="all")


def test_text_pasted_from_a_page_or_typed_on_a_mac(field):
    name = field.write("a\u0308ng.csv", "site,x,y,radius\n1,1000,1000,30\n")
    text = f'[landscape]\nsites\xa0=\xa0"{name}"\npatch = "a\u0308ng"\n'
    assert "\xe4ng" in load_study(field.folder / field.write("study.toml", text)).landscape.habitats


def test_a_bad_formula_is_listed_with_the_tables_problems(field):
    problems = field.problems(field.captures + "d,2020-06-11,9,f\n", models={"A": {"D": "~ sex +"}})
    assert "unknown site '9'" in problems and "models.A.D" in problems


def test_every_key_that_a_reader_takes_is_described_and_no_other():
    layouts = {*sections.KEYS, *distances.KEYS, *radial.KEYS}
    assert layouts == set(reference.names("layouts"))
    assert set(streams.KEYS) == set(reference.names("stream", "map", "table"))
    assert set(tracks.KEYS) == {*reference.names("tracks", "table"), "crs"}
    beside_data = {key for kind in (*spec.ROLES, "covariates") for key in spec.keys_beside(kind)}
    assert beside_data == {*reference.names("field", "programs", "table"), "dayfirst", "date_format"}
