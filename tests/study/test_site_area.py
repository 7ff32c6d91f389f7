"""`area` in a formula is each site's own in m², unless the user has a column of that name."""

import numpy as np
import pandas as pd
import pytest
from shapely import Point
from studies import SITES, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.study.column_notes import notes_for
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
SQUARE_METRES = np.array([100 * 100, 80 * 80, 120 * 80], float)


def with_columns(**columns):
    return small_study(60, sites=pd.DataFrame({"site": list(SITES), "geometry": list(SITES.values()), **columns}))


def design_of(study, **rules):
    return Design(study._data, Model(**rules), "m")


def test_a_fit_is_that_with_the_areas_given_and_states_their_unit(tmp_path):
    rules = {"D": 8000, "mu": 0.2, "k": "~ cover + log(area)", "p": "~ log(area)"}
    fit = with_columns().fit(**rules)
    given = with_columns(area=SQUARE_METRES).fit(**rules)
    assert fit.loglik == pytest.approx(given.loglik, abs=1e-6)
    assert [row["where"] for row in fit.estimates] == [row["where"] for row in given.estimates]
    fit.save(tmp_path / "fit.h5")
    for result in (fit, fd.Fit.load(tmp_path / "fit.h5"), fit.effects()):
        assert "area in m², from its outline: 6,400 to 10,000" in str(result)
    assert "from its outline" not in str(given)


def test_the_users_own_column_wins_in_whichever_table_it_is():
    in_hectares = with_columns(area=SQUARE_METRES / 1e4)
    assert list(design_of(in_hectares, k="~ area").observed("k", "area")) == [1, 0.64, 0.96]
    captures, searches = small_records(60)
    of_searches = small_study(60, searches=searches.assign(area=searches["time"] * 1.0))
    of_animals = small_study(60, captures=captures.assign(area=captures["sex"]))
    for study, kind in ((in_hectares, "site"), (of_searches, "search"), (of_animals, "individual")):
        assert design_of(study, p="~ area").formulas["p"].kinds == {"area": kind}
        assert not any("outline" in note for note in notes_for(study._data, Model(p="~ area")))
    with pytest.raises(fd.InputError, match=r"no column 'area'.*Area"):
        design_of(with_columns(Area=SQUARE_METRES), k="~ area")


def test_sites_that_were_drawn_alike_have_no_effect_of_area():
    discs = {name: Point(np.add(outline.centroid.coords[0], 0.1)).buffer(30) for name, outline in SITES.items()}
    design = design_of(small_study(60, sites=discs), k="~ cover + log(area)")
    assert "log(area)" in design.warnings[0]


def test_an_effect_is_not_carried_between_a_column_and_the_outlines():
    designs = [design_of(study, k="~ log(area)") for study in (with_columns(), with_columns(area=SQUARE_METRES / 1e4))]
    for fitted, other in (designs, designs[::-1]):
        theta = np.ones(fitted.size)
        with pytest.raises(fd.InputError, match="units may differ"):
            fitted.rates_for(other, theta)
        with pytest.raises(fd.InputError, match="units may differ"):
            fitted.values(theta, data=other.data)


def test_a_joint_studys_sites_have_their_own_areas():
    joint = fd.Study.joint({"north": with_columns(), "south": with_columns()}, models={"m": {"k": "~ log(area)"}})
    for study, parts in ((joint, 2), (joint.part("south"), 1)):
        design = design_of(study, **study.models["m"])
        assert list(design.observed("k", "area")) == list(SQUARE_METRES) * parts
