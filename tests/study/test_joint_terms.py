"""Each term means the same in one part of a joint study as in the whole."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from studies import SITES, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.inference.results.joint_parts import narrowing
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

QUALITY = {"north": [1.0, 4.0, 10.0], "south": [7.0, 2.0, 3.0]}


@pytest.fixture(scope="module")
def data():
    parts = {}
    for seed, (name, quality) in enumerate(QUALITY.items()):
        captures, searches = small_records(30, seed=seed)
        wing = 20.0 + 3 * seed + captures["individual"].str[1:].astype(int) % 7
        captures = captures.assign(wing=wing, sex=captures["sex"].str.upper() if seed else captures["sex"])
        sites = pd.DataFrame({"site": list(SITES), "geometry": list(SITES.values()), "quality": quality})
        parts[name] = {"file": small_study(captures=captures, searches=searches, sites=sites), "year": 2019 + seed}
    return fd.Study.joint(parts)._data


def test_levels_that_the_parts_spell_in_different_case_are_joined(data):
    assert set(data.records.individuals["sex"]) == {"female", "male"}
    assert any("'MALE' as 'male'" in note for note in data.notes)


@pytest.mark.parametrize(
    "rules",
    [
        {"k": "~ cover + quality + (1 | site)", "D": "~ log(quality) * sex"},
        {"k": "~ quality", "mu": "~ ns(wing, df = 3) + offset(log(year))", "D": "~ I(wing * year / 2000)"},
        {"D": "~ (1 | time) + (1 | individual)", "p": "~ (1 | site) + (1 | time)", "homing": "~ part"},
        {"mu": "~ (1 | part/sex)", "classes": 2, "D": "~ class", "share": "~ scale(wing)"},
    ],
)
def test_a_part_has_the_joint_fits_values(data, rules):
    whole = Design(data, Model(**rules), "m")
    theta = np.random.default_rng(0).normal(size=whole.size)
    fit = SimpleNamespace(design=whole, data=data, model=whole.model, name="m")
    narrow = narrowing(fit, 1)
    own = narrow.design
    ours = own.rates(narrow(theta))
    theirs = whole.rates(theta)
    animals = np.flatnonzero(data.records.individuals["part"] == "south")
    last = own.components - 1
    spans = slice(-len(own.timeline.spans.start), None)

    def in_south(design, array, groups, sites):
        """By animal and span: in the field outside the sites, and in the first class of ground of each site."""
        site = design.landscape.site_of_class
        places = [
            list(design.landscape.habitats).index("field"),
            *(np.flatnonzero(site == one)[0] for one in sites if one in site),
        ]
        return array[groups + last][:, spans][:, :, places]

    for name in ("D", "mu", "k", "homing"):
        part = in_south(own, getattr(ours, name), own.first_group, [0, 1, 2])
        joint = in_south(whole, getattr(theirs, name), whole.first_group[animals], [3, 4, 5])
        if name == "k":  # only its ratios matter
            part, joint = (one - one[:, :, :1] for one in (part, joint))
        assert part == pytest.approx(joint, abs=1e-7)
    assert ours.p[0] == pytest.approx(theirs.p[whole.first_group[animals[0]], -ours.p.shape[1] :])
    assert own.log_shares(narrow(theta)) == pytest.approx(whole.log_shares(theta)[:, animals])
