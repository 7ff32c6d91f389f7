"""Tables of counts: the releases and catches of batches that share a mark, and animals that were not marked."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.notes import assumption, problem
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.flags import drop_undone
from fem_diffusion.readers.field.ids import SiteIds, loose
from fem_diffusion.readers.field.positions import read_places, unpack_points
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import Stored
from fem_diffusion.readers.tables.outliers import looks_like_code
from fem_diffusion.text import counted

_GROUPED = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")


def read_counts(table: Table, source: Source, sites: SiteIds, found: Findings, *, exact: bool) -> Rows:
    """Rows with `count`, a place and, except for encounters, `batch` ("" where the table names none)."""
    unpack_points(table)
    roles = Roles(table, source, found)
    if source.kind == "captures":
        drop_undone(roles)
    core: dict[str, object] = {}
    stopped = Findings()
    with stopped.collecting():
        times = roles.times()
    with stopped.collecting():
        core |= read_places(roles, sites, exact=exact)
    with stopped.collecting():
        core["count"] = _counts(roles)
    if "batch" in source.roles:
        with stopped.collecting():
            core["batch"] = _batches(roles, np.asarray(core.get("count", 1)) > 0)
    stopped.raise_problems()
    return roles.rows(core, times)


def _batches(roles: Roles, needed: np.ndarray) -> list[str] | str:
    """Each row's batch. A row without animals, such as the check of an empty trap, needs none."""
    table = roles.table
    titles = roles.take("batch", required=False)
    for title in titles:
        replace(table, frame=table.frame[np.broadcast_to(needed, len(table.frame))]).ids(title)
    return ["/".join(cells) for cells in zip(*(table.frame[title] for title in titles), strict=True)] if titles else ""


def _counts(roles: Roles) -> np.ndarray:
    table = roles.table
    titles = roles.take("count", required=roles.source.kind == "releases")
    if not titles:
        unused = [title for title in roles.free if title not in {*roles.used, *roles.find("batch")}]
        numeric = [title for title in unused if len(table.frame) and table.frame[title].str.isdigit().all()]
        if numeric and "count" not in roles.named:
            raise InputError(
                problem(
                    f"{table.name}: has no column 'count', though {quoted(numeric)} could be one. Beside the file's "
                    f'name, set {toml.columns(count=numeric[0])}, or columns = {{ count = "" }} if each row is one '
                    "animal.",
                    *roles.choices("count", numeric),
                    table.mend("Each row is one animal", columns={"count": ""}),
                )
            )
        table.notes.append(assumption(f"{table.name}: has no counts, so each row is one animal."))
        return np.ones(len(table.frame))
    counts = _without_grouping(table, titles[0]).numbers(titles[0])
    if (wrong := (counts < 0) | (counts % 1 != 0)).any():
        raise InputError(
            f"{table.where(counts.index[wrong])}: '{titles[0]}' must be a whole number of animals, 0 or more, not "
            f"{quoted(table.frame[titles[0]][wrong])}. Correct the cell."
        )
    # Catches are skewed by nature, so only a number that looks like a code is questioned.
    if looks_like_code(counts.max()) and counts.max() >= 99:
        table.question_wild(titles[0], counts)
    return counts.to_numpy()


def _without_grouping(table: Table, title: str) -> Table:
    """The table, with counts such as 1.200 or 1,200 written as 1200: a count has no decimals."""
    cells = table.frame[title]
    grouped = cells.map(lambda cell: not isinstance(cell, Stored) and bool(_GROUPED.fullmatch(cell))).astype(bool)
    if table.decimal is not None or not grouped.any():
        return table
    if cells.str.fullmatch(r"\d+[.,]000").all():
        raise InputError(
            problem(
                f"{table.where(cells.index[grouped])}: in '{title}', {quoted(cells[grouped], 3)} could be units or "
                'thousands. Beside the file\'s name, set decimal = "," or decimal = ".".',
                *table.decimal_mends(),
            )
        )
    plain = cells.mask(grouped, cells.str.replace("[.,]", "", regex=True))
    return replace(table, frame=table.frame.assign(**{title: plain}))


def one_release_each(rows: Rows, found: Findings) -> None:
    """Leave one row a batch. Rows of one batch are added up, if they differ in nothing but the count."""
    core = rows.core[rows.core["count"] > 0].assign(batch=lambda core: core.batch.replace("", "1"))
    if len(empty := rows.core[rows.core["count"] == 0]):
        found.notes.append(f"{rows.where(empty)}: left out {counted(len(empty), 'release')} of no animals.")
    mend = "Release fewer animals in one study, or check the column of counts."
    limits.check(core["count"].sum(), limits.BATCH_ANIMALS, where=rows.table.name, what="animals", mend=mend)
    again = core.duplicated("batch")
    described = core.filter(["batch", "time", "site", "x", "y"]).join(rows.covariates)
    if len(wrong := core[again & ~described.duplicated()]):
        raise InputError(
            f"{rows.where(wrong)}: the batch {quoted(wrong.batch)} already has a release at another time or place, or "
            "with other covariates, so nothing tells which one a caught animal came from. Give each release a batch "
            'of its own, in both tables; columns = { batch = ["colour", "week"] } joins several columns.'
        )
    if again.any():
        found.notes.append(f"{rows.where(core[again])}: added {counted(again.sum(), 'row')} to the batch's first.")
    rows.core = core.assign(count=core.groupby("batch")["count"].transform("sum"))[~again]


def match_batches(catches: Rows, releases: Rows, found: Findings) -> None:
    """Give each catch its batch as the releases spell it. It must come after the release, and not outnumber it."""
    released = releases.core.set_index("batch")
    core = catches.core
    if (core.batch == "").any() and len(released) > 1:
        raise InputError(
            f"{catches.table.name}: has no column 'batch', but {releases.table.name} has {len(released)} batches. "
            'Beside the file\'s name, set columns = { batch = "NAME" }.'
        )
    spellings = pd.Series(released.index, released.index.map(loose))
    names = {"": next(iter(released.index), None), **spellings[~spellings.index.duplicated(keep=False)].to_dict()}
    batch = core.batch.map(
        {name: name if name in released.index else names.get(loose(name)) for name in set(core.batch)}
    )
    if len(unknown := core[batch.isna()]):
        found.refuse(
            f"{catches.where(unknown)}: {releases.table.name} has no batch {quoted(unknown.batch)}. "
            f"{suggest(unknown.batch.iloc[0][:100], released.index)} Unmarked animals belong in 'data.encounters'.",
            *catches.skipping(unknown),
        )
    core = core.assign(batch=batch)[batch.notna()]
    early = core.time <= core.batch.map(released.time).astype(float)
    if early.any():
        found.refuse(
            f"{catches.where(core[early])}: the catch ({quoted(catches.written(core[early]))}) is not after the "
            f"release of its batch ({quoted(core.batch[early])}). Correct it; if both are on one day, give the "
            "hours.",
            *catches.skipping(core[early]),
        )
    caught = core.groupby("batch")["count"].sum()
    for name in caught.index[caught > released["count"][caught.index]][:5]:
        found.problems.append(
            f"{catches.where(core[core.batch == name])}: {caught[name]:,.0f} animals of the batch '{name}' are caught, "
            f"but {releases.table.name} releases {released['count'][name]:,.0f}. Correct the counts. If the "
            "animals were let go again, and so counted more than once, the study cannot be fitted: with batch marks, "
            "each caught animal must be removed."
        )
    catches.core = core[~early]


def single_animals(releases: Rows, catches: pd.DataFrame | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The captures and the covariates of as many single animals. Each batch's caught animals come first."""
    batches = releases.core.sort_values("batch", key=lambda names: names.astype(str) + "/")
    sizes = batches["count"].to_numpy(int)
    ids = np.array(
        [
            f"{name}/{number:0{len(str(size))}}"
            for name, size in zip(batches.batch, sizes, strict=True)
            for number in range(1, size + 1)
        ],
        dtype=object,
    )
    of_animal = batches.index.repeat(sizes)
    captures = (
        batches.filter(["time", "site", "x", "y"]).loc[of_animal].assign(animal=np.arange(len(ids)), released=True)
    )
    if catches is not None and len(catches):
        caught = catches.sort_values(["time", "site"], kind="stable")
        caught = caught.loc[caught.index.repeat(caught["count"].to_numpy(int))].reset_index(drop=True)
        first_of_batch = pd.Series(np.cumsum(sizes) - sizes, batches.batch.to_numpy())
        animal = caught.batch.map(first_of_batch) + caught.groupby("batch").cumcount()
        caught = caught.filter(["time", "site", "x", "y"]).assign(animal=animal, released=False)
        captures = pd.concat([captures, caught]).sort_values("animal", kind="stable")
    individuals = batches[["batch"]].join(releases.covariates).loc[of_animal]
    captures = captures.assign(individual=ids[captures.animal]).drop(columns="animal")
    return captures, individuals.set_axis(pd.Index(ids, name="individual"))
