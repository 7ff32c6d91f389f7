"""Folders whose names say nothing: the defaults must come from the contents, and no answer may end in a traceback."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from fem_diffusion.errors import InputError
from fem_diffusion.readers.draft import draft_study


def nameless_folder(folder, seed):
    """A simulated study under random names, among idle columns. Returns the right answers, and the counts."""
    random = np.random.default_rng(seed)
    words = ("".join(random.choice(list("bdfgkpvz"), 3)) + f"q{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")
    n_sites = int(random.integers(6, 40))
    ids = np.array([f"{random.choice(['', 'P', 'k-'])}"] * n_sites, dtype=object) + np.arange(1, n_sites + 1).astype(
        str
    )
    dates = pd.date_range("2022-05-14", periods=random.integers(5, 15), freq="2D")
    days = [dates.strftime("%Y-%m-%d"), dates.strftime("%d.%m.%Y"), np.arange(1, len(dates) + 1)][seed % 3]
    prefix = random.choice(["", "", "R"])
    rows = []
    for animal in range(1, int(random.integers(30, 120))):
        sex = random.choice(["m", "f"])
        home = random.integers(n_sites)
        for day in random.choice(len(days), min(random.geometric(0.55), len(days)), replace=False):
            site = home if random.random() < 0.7 else random.integers(n_sites)
            rows.append((day, f"{prefix}{animal}", days[day], ids[site], sex))
    captures = pd.DataFrame(sorted(rows), columns=["day", "individual", "time", "site", "sex"]).drop(columns="day")
    size = len(captures)
    idle = {
        "serial": np.arange(1, size + 1),
        "wear": random.integers(1, 5, size),
        "wing": random.integers(18, 33, size),
        "mass": random.normal(5, 1, size).round(2),
        "observer": random.choice(["AB", "CD", "EF"], size),
    }
    captures = captures.assign(**{name: cells for name, cells in idle.items() if random.random() < 0.7})
    captures = captures[random.permutation(captures.columns)]
    east, north = (origin + 150 * random.permutation(n_sites) for origin in (431_000.5, 5_612_000.5))
    sites = pd.DataFrame({"id": ids, "x": east, "y": north, "quality": random.integers(1, 4, n_sites)})
    visits = pd.MultiIndex.from_product([days, ids], names=["when", "where"]).to_frame(index=False)
    caught = set(zip(captures.time, captures.site, strict=True))
    visits = visits[[pair in caught or random.random() < 0.5 for pair in visits.itertuples(index=False, name=None)]]
    names = {}
    for part, table in {"captures": captures, "sites": sites, "searches": visits}.items():
        names |= {title: next(words) for title in table} | {part: f"{next(words)}.csv"}
        table.rename(columns=names).to_csv(folder / names[part], index=False)
    right = {part: names[part] for part in ("captures", "sites", "searches")}
    right |= {f"captures.{role}": names[role] for role in ("individual", "site")}
    right |= {"sites.x": names["x"], "sites.y": names["y"], "searches.site": names["where"], "fieldwork": "searches"}
    return right, {"individuals": captures.individual.nunique(), "captures": size, "searches": len(visits)}


@pytest.mark.parametrize("seed", range(6))
def test_defaults_come_from_the_contents(tmp_path, seed):
    right, counts = nameless_folder(tmp_path, seed)
    draft = draft_study([tmp_path])
    defaults = {question["id"]: question["default"] for question in draft.questions}
    assert {id: defaults[id] for id in right} == right
    assert {name: draft.counts[name] for name in counts} == counts


def at_random(random):
    """A user who answers anything that is on offer."""

    def prompt(question):
        if random.random() < 0.6 or not question.choices:
            return question.default
        return str(random.choice(list(question.choices)))

    return prompt


@pytest.mark.parametrize("seed", range(8))
def test_any_choices_give_a_draft_or_a_message(tmp_path, seed):
    nameless_folder(tmp_path, seed)
    with suppress(InputError):
        draft = draft_study([tmp_path], prompt=at_random(np.random.default_rng(seed)))
        assert draft.path.exists() and (draft.problems or draft.counts)
