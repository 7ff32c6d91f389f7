"""The real segments that the model finds least likely."""

from typing import Any

from fem_diffusion.diagnose.releases import Recaptures
from fem_diffusion.diagnose.replicates import Draws

_LISTED = 10


def least_likely(draws: Draws) -> list[dict[str, Any]]:
    """See `GoodnessOfFit.least_likely`."""
    releases = draws.releases
    records = releases.data.records
    instants = releases.timeline.instants
    names = list(releases.data.landscape.sites)
    never = draws.outcomes.never

    observed = releases.observed
    observed = observed.assign(probability=draws.table[observed["release"], observed["outcome"]])
    if records.batches:
        observed = observed.drop_duplicates(["release", "outcome"])
    least = observed.sort_values("probability", kind="stable").head(_LISTED)
    release = least["release"].to_numpy()
    outcome = least["outcome"].to_numpy()
    found = Recaptures(releases, release, outcome % never, least[["x", "y"]].to_numpy())

    as_rare = draws.table <= least["probability"].max()
    rare = draws.table[as_rare]
    expected = (draws.table * releases.count[:, None])[as_rare]
    rows = []
    for i, (animal, probability) in enumerate(zip(least["animal"], least["probability"], strict=True)):
        site = releases.site[release[i]]
        seen = outcome[i] < never
        row = {
            "individual": records.individuals.index[animal],
            "release_time": records.label(instants[releases.instant[release[i]]]),
            "release_site": names[site] if site >= 0 else "({:.0f}, {:.0f})".format(*releases.point[release[i]]),
            "time": records.label(instants[found.instant[i]]) if seen else None,
            "site": names[found.site[i]] if seen else None,
            "distance": float(found.distance[i]) if seen else None,
            "probability": float(probability),
            "expected": float(expected[rare <= probability].sum()),
        }
        rows.append(row)
    return rows
