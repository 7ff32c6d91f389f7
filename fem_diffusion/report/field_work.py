"""The records of a study, counted for the report."""

from typing import Any

import pandas as pd

from fem_diffusion.predict.season import period
from fem_diffusion.study.data import StudyData


def by_site(data: StudyData) -> pd.DataFrame:
    """For each site: its `searches`, the time that it was `open` as a trap, and the animals marked and seen again."""
    captures = data.records.captures
    searches = data.records.searches
    traps = data.records.traps
    again = captures["individual"].duplicated()
    before = captures.groupby("individual")["site"].shift()
    moved = again & (before != captures["site"])
    traps = traps[traps["effort"] > 0]
    counted = {
        "searches": searches["site"][searches["effort"] > 0].value_counts(),
        "open": (traps["end"] - traps["start"]).groupby(traps["site"]).sum(),
        "marked": captures["site"][~again].value_counts(),
        "recaptures": captures["site"][again].value_counts(),
        "arrivals": captures["site"][moved].value_counts(),
        "departures": before[moved].value_counts(),
    }
    return pd.DataFrame({name: own.reindex(list(data.landscape.sites), fill_value=0) for name, own in counted.items()})


def field_work(data: StudyData) -> dict[str, Any]:
    """The design, the records counted by site and in all, and the habitats."""
    landscape = data.landscape
    records = data.records
    sites = by_site(data)
    captures = records.captures
    searches = records.searches[records.searches["effort"] > 0]
    again = captures["individual"].duplicated()
    area = sum(shape.area for shape in landscape.habitats.values())
    return {
        "total": {name: column.sum() for name, column in sites.items()} | {"marked": int((~again).sum())},
        "sites": [
            {"name": name, "hectares": landscape.sites[name].area / 1e4, **row}
            for name, row in sites.to_dict("index").items()
        ],
        "habitats": [
            {"name": name, "hectares": shape.area / 1e4, "share": shape.area / area}
            for name, shape in landscape.habitats.items()
        ],
        "searched": int((sites["searches"] > 0).sum()),
        "traps": int((sites["open"] > 0).sum()),
        "openings": int((records.traps["effort"] > 0).sum()),
        "batches": records.individuals["batch"].nunique() if records.batches else 0,
        "position_error": records.position_error,
        "seen_again": captures["individual"][again].nunique(),
        "not_released": 0 if records.batches else int((~captures["released"]).sum()),
        "unused": list(sites.index[(sites[["searches", "open", "marked"]] == 0).all(axis=1)]),
        "occasions": searches["time"].nunique(),
        "period": [records.label(time) for time in period(records)],
        "effort": bool((searches["effort"] != 1).any()),
        "trap_effort": bool((~records.traps["effort"].isin([0, 1])).any()),
        "resting": bool((records.activity["activity"] < 1).any()),
    }
