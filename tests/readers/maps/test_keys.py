import pytest

from fem_diffusion.errors import InputError


def test_covariates_reference_and_order(desk, farm):
    covariates = {"height": {"wood": 20, "field": 0.5}, "open": {"wood": False, "field": True}}
    landscape = desk.read(habitats=farm[0], sites=farm[1], covariates=covariates, boundary="absorbing")
    assert landscape.habitat_covariates.to_dict("list") == {"height": [0.5, 20], "open": ["true", "false"]}
    assert list(landscape.habitats) == list(landscape.habitat_covariates.index) == ["field", "wood"]
    assert (landscape.reference, landscape.boundary, desk.notes) == ("field", "absorbing", [])
    assert desk.read(habitats=farm[0], sites=farm[1], reference="wood").reference == "wood"
    cropped = desk.read(habitats=farm[0], sites={"a": farm[1]["a"]}, covariates=covariates, margin=50)
    assert list(cropped.habitat_covariates.index) == ["wood"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"margins": 5}, "unknown key 'landscape.margins'. Did you mean 'margin'?"),
        ({"margin": -1}, "'landscape.margin' must be a number of metres"),
        ({"margin": "1 km"}, "'landscape.margin' must be a number of metres"),
        ({"boundary": "open"}, '"reflecting" or "absorbing"'),
        ({"reference": "woods"}, "Did you mean 'wood'?"),
        ({"barriers": ["feild"]}, "Did you mean 'field'?"),
        ({"barriers": ["sea"], "background": "sea"}, "both the background and a barrier"),
        ({"classes": {"wood": "forest"}}, "Write each habitat with its classes"),
        ({"classes": {"a": "wood", "b": ["wood"]}}, "'wood' is under both 'a' and 'b'"),
        ({"covariates": {"wet": {"wood": 1}}}, "has no value for the habitat 'field'"),
        ({"covariates": {"wet": {"wood": 1, "field": 2, "fen": 3}}}, "names 'fen', which is not a habitat"),
        ({"covariates": {"wet": {"wood": 1, "field": "no"}}}, "all numbers or all text"),
        ({"sites": None}, "'landscape.sites' is missing"),
        ({"sites": {"fiel": "a.csv"}}, "Did you mean 'file'?"),
        ({"habitats": {"column": "kind"}}, "'landscape.habitats.file' is missing"),
        ({"habitats": "absent.shp"}, "there is no such file"),
    ],
)
def test_a_wrong_key(desk, farm, keys, message):
    assert message in desk.refusal(**{"habitats": farm[0], "sites": farm[1], **keys})


def test_problems_come_together(desk):
    with pytest.raises(InputError) as caught:
        desk.read(habitats=["a.shp", "b.tif"], sites={"file": "c.csv", "radius": 0}, colour="red")
    assert len(caught.value.problems) == 5


def test_no_value_of_any_key_gives_a_traceback(desk, farm):
    keys = ["habitats", "sites", "covariates", "reference", "background", "margin", "crs", "classes", "barriers"]
    values = [True, -1, 1e300, float("nan"), "", " ", [], [[]], [3], {}, {"a": {}}, {"a": [{}]}, {"file": 3}]
    inner = ["column", "crs", "x", "radius", "area", "area_unit", "cell", "width", "layer", "encoding"]
    refused = 0
    for count, value in enumerate(values):
        changes = [{key: value} for key in keys] + [
            {"sites": desk.points([330_500], [6_830_500], radius=9) | {key: value}} for key in inner
        ]
        for change in changes[count % 3 :: 3]:
            try:
                desk.read(**{"habitats": farm[0], "sites": farm[1], **change})
            except InputError:
                refused += 1
    assert refused > 0.85 * len(values) * len(keys + inner) / 3
