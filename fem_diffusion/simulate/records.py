"""What both simulators keep of a study's records, and how they write their recaptures into them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.study.data import StudyData
from fem_diffusion.study.records import Records
from fem_diffusion.study.timeline import Timeline


def first_captures(records: Records) -> pd.DataFrame:
    """Each animal's first capture, in the order of the individuals."""
    return records.captures.drop_duplicates("individual").reset_index(drop=True)


def release_share(records: Records) -> float:
    """The share of the recaptures after which the animal was released again. An animal of a batch never is."""
    again = records.captures["released"][records.captures["individual"].duplicated()]
    return 0.0 if records.batches else float(again.mean()) if len(again) else 1.0


def positions_of(rows: pd.DataFrame) -> np.ndarray:
    """(rows, 2): x and y, or NaN where a row stands for its whole site."""
    return np.array(rows.reindex(columns=["x", "y"]), dtype=float)


def occasion_numbers(timeline: Timeline, sites: int) -> np.ndarray:
    """(instants, sites + 1): the number of the occasion, or -1. The last column serves the ground outside the sites."""
    numbers = np.full((len(timeline.instants), sites + 1), -1)
    numbers[timeline.occasions] = np.arange(len(timeline.occasions[0]))
    return numbers


def gives_position(data: StudyData, timeline: Timeline) -> np.ndarray:
    """Whether a capture on each occasion has an exact position. Where a trap is emptied, it stands for the site."""
    exact = np.full(len(timeline.occasions[0]), data.records.position_error is not None)
    trapping = timeline.trapping
    exact[occasion_numbers(timeline, len(data.landscape.sites))[trapping.emptied, trapping.site]] = False
    return exact


def recapture_rows(
    data: StudyData,
    timeline: Timeline,
    animal: np.ndarray,
    occasion: np.ndarray,
    released: np.ndarray,
    position: np.ndarray,
) -> pd.DataFrame:
    """Rows of the capture table, indexed by the animal's number."""
    captures = data.records.captures
    (instant, site) = timeline.occasions
    columns = {
        "individual": pd.array(data.records.individuals.index[animal], dtype=captures["individual"].dtype),
        "time": timeline.instants[instant[occasion]],
        "site": pd.array(list(data.landscape.sites), dtype=captures["site"].dtype)[site[occasion]],
        "released": released,
    }
    if "x" in captures or data.records.position_error is not None:
        columns |= {"x": position[:, 0], "y": position[:, 1]}
    return pd.DataFrame(columns, index=animal)


def with_recaptures(data: StudyData, recaptures: list[pd.DataFrame]) -> StudyData:
    """The study with its own first captures, and these `recapture_rows`."""
    captures = pd.concat([first_captures(data.records), *(rows for rows in recaptures if len(rows))])
    captures = captures.iloc[np.lexsort((captures["time"], captures.index))].reset_index(drop=True)
    return replace(data, records=replace(data.records, captures=captures))
