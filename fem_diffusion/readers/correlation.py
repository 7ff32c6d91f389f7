"""How alike the groups of a random effect are expected to be: a correlation matrix, or a Newick tree."""

import os
import re
from collections.abc import Collection, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing
from fem_diffusion.readers.keys import is_number
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables import read_table
from fem_diffusion.readers.tables.cells import as_text, fold
from fem_diffusion.study.data import PARAMETERS, Model
from fem_diffusion.study.formula import parse

Related = dict[str, dict[str, float]]
"""Each group's correlation with every other, where that is not 0."""
_TREES = (".nwk", ".newick", ".tre", ".tree", ".treefile", ".phy", ".nw", ".nex", ".nexus")
_TOKEN = re.compile(r"\[[^\]]*\]|'(?:[^']|'')*'|[(),:;]|[^(),:;\[\]']+|.", re.DOTALL)
_COMMENT = re.compile(r"\[.*\]", re.DOTALL)
_MOST = 5000
_ROUNDING = 2e-3
"""What a matrix that was printed to three decimals may be off by."""


def tree_correlation(text: str, where: str, groups: Collection[str] = ()) -> pd.DataFrame:
    """That of Brownian motion along a Newick tree: the length that two tips share, over that from the root to each.

    If no branch has a length, all are taken as equal. The root is the last common ancestor of the study's `groups`,
    since what all of them share says nothing of how they differ. The text may be a NEXUS file.
    """

    def refuse(cause: str) -> NoReturn:
        raise InputError(f"{where}: the tree {cause}. It should read like ((a:1,b:1):2,c:3);")

    tokens = [token.strip() for token in _TOKEN.findall(text) if token.strip() and not _COMMENT.fullmatch(token)]
    names: dict[str, str] = {}
    if text.lstrip().upper().startswith("#NEXUS"):
        tokens, names = _from_nexus(tokens, where)
    if tokens[:1] != ["("] or ";" in tokens[:-1]:
        refuse("must be one tree that begins with a bracket")
    tips: list[str] = []
    opened: list[int] = []
    branches: list[list[float]] = []  # the first tip below each, the one past its last, and its length
    for before, token in zip([",", *tokens], tokens, strict=False):
        if before == ":":
            if not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", token):
                refuse(f"has '{token[:20]}' where a branch's length should be")
            branches[-1][2] = float(token)
        elif before in "(," and token in "),:;":
            refuse("has a tip without a name")
        elif (token in ")," and not opened) or (token == "(" and before not in "(,") or token in "[]'":
            refuse(f"has a stray {token}")
        elif token == "(":
            opened.append(len(tips))
        elif token == ")":
            branches.append([opened.pop(), len(tips), np.nan])
        elif before in "(,":
            tips.append(_unquoted(names.get(token, token)))
            branches.append([len(tips) - 1, len(tips), np.nan])
    if opened or len(tips) > _MOST:
        refuse("lacks a closing bracket" if opened else f"has over {_MOST:,} tips, so prune it to the study's")
    first, last, length = np.array(branches[:-1]).T  # the root's own branch tells no tips apart
    if np.isnan(length).any() and not np.isnan(length).all():
        refuse("gives lengths for only some of its branches")
    shared = np.zeros((len(tips), len(tips)))
    for start, end, branch in zip(first.astype(int), last.astype(int), np.nan_to_num(length, nan=1.0), strict=True):
        shared[start:end, start:end] += branch
    wanted = set(map(_plain, groups))
    own = np.flatnonzero([_plain(tip) in wanted for tip in tips])
    if len(own) > 1 and (stem := shared[np.ix_(own, own)].min()) > 0:
        clade = np.flatnonzero(shared[own[0]] >= stem)
        tips = [tips[at] for at in clade]
        shared = shared[np.ix_(clade, clade)] - stem
    if not (depth := np.sqrt(np.diag(shared))).all():
        refuse(f"has the tip {tips[int(depth.argmin())]} at its root")
    return pd.DataFrame(shared / np.outer(depth, depth), index=tips, columns=tips)


def _plain(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())


def _unquoted(token: str) -> str:
    return token[1:-1].replace("''", "'") if token.startswith("'") else token


def _from_nexus(tokens: list[str], where: str) -> tuple[list[str], dict[str, str]]:
    """The tokens of a NEXUS file's one tree, and the names that its table TRANSLATE gives to the tips."""
    commands = [list(words) for ends, words in groupby(tokens, ";".__eq__) if not ends]
    trees = [words for words in commands if re.match(r"u?tree\b", words[0], re.IGNORECASE) and "(" in words]
    if len(trees) != 1:
        raise InputError(f"{where}: this NEXUS file holds {len(trees)} trees. Save one, as with write.tree() in R.")
    table = next((" ".join(words) for words in commands if words[0].lower().startswith("translate")), "")
    names = dict(re.findall(r"(\S+)\s+('(?:[^']|'')*'|[^\s,]+)\s*(?:,|$)", table[len("translate") :]))
    return trees[0][trees[0].index("(") :], names


def _from_file(source: str | os.PathLike[str], folder: Path, groups: Collection[str]) -> pd.DataFrame:
    path = local_file(source, folder)
    with open(path, "rb") as file:
        start = file.read(200).decode("utf-8-sig", errors="replace").lstrip()
    if path.suffix.lower() in _TREES or start.upper().startswith(("(", "[", "#NEXUS")):
        try:
            return tree_correlation(path.read_text("utf-8-sig"), os.fspath(source), groups)
        except UnicodeDecodeError:
            raise InputError(f"{source}: is not UTF-8 text. Save the tree in that encoding.") from None
    table = read_table(source, folder=folder)
    titles = list(table.frame.columns)
    names = titles if len(titles) == len(table.frame) else list(table.ids(titles.pop(0)))
    return pd.DataFrame({title: table.numbers(title).to_numpy() for title in titles}, index=names)


def _related(source: Any, folder: Path, where: str, groups: Collection[str]) -> Related:
    if isinstance(source, str) and source.lstrip().startswith("("):
        frame = tree_correlation(source, where, groups)
    elif isinstance(source, str | os.PathLike):
        frame = _from_file(source, folder, groups)
        where = f"{where}: {source}"
    elif isinstance(source, pd.DataFrame) and all(map(is_number, source.to_numpy().ravel())):
        frame = source.rename(index=str, columns=str)
    elif isinstance(source, Mapping) and all(
        isinstance(row, Mapping) and all(map(is_number, row.values())) for row in source.values()
    ):
        frame = pd.DataFrame({a: [1 if a == b else row.get(b, 0) for b in source] for a, row in source.items()})
        frame = frame.set_axis(list(source)).rename(index=str, columns=str)
    else:
        raise InputError(f"{where}: is {source!r:.60}. Give the file of a correlation matrix or of a Newick tree.")
    if twice := [*frame.index[frame.index.duplicated()], *frame.columns[frame.columns.duplicated()]]:
        raise InputError(f"{where}: names {listing(dict.fromkeys(twice))} twice. Give each group once.")
    if (odd := sorted(set(frame.index) ^ set(frame.columns))) or frame.empty:
        raise InputError(
            f"{where}: its rows and columns differ in {listing(odd)}. Give a square table, with the groups' names in "
            "the first row and the first column."
        )
    names = list(frame.index)
    matrix = frame[frame.index].to_numpy(float)
    wrong = (np.abs(matrix - matrix.T) > _ROUNDING) | (np.abs(matrix) > 1 + _ROUNDING)
    if (wrong := wrong | np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING)).any():
        a, b = np.argwhere(wrong)[0]
        raise InputError(
            f"{where}: has {matrix[a, b]:g} for {names[a]} and {names[b]}. Give correlations: from -1 to 1, the same "
            "both ways, and 1 on the diagonal."
        )
    matrix = (matrix + matrix.T) / 2
    if np.linalg.eigvalsh(matrix)[0] < -_ROUNDING * np.sqrt(len(names)):
        raise InputError(f"{where}: no groups can have these correlations together. Give the tree, or check them.")
    rows = zip(names, matrix.tolist(), strict=True)
    return {a: {b: value for b, value in zip(names, row, strict=True) if value and a != b} for a, row in rows}


def read_correlations(
    given: Any, model: Model, folder: Path, where: str, animals: pd.DataFrame | None = None
) -> dict[str, Related]:
    """By grouping. One file or table alone is for the model's only grouping. A tree is pruned to the `animals`."""
    if not isinstance(given, Mapping):
        rules = [rule for name in (*PARAMETERS, "share") if isinstance(rule := getattr(model, name), str)]
        groupings = list(dict.fromkeys(name for rule in rules for name in parse(rule, where).groupings))
        if not groupings:
            raise InputError(f"{where}: no formula has a random effect. Add one, such as (1 | species).")
        if len(groupings) > 1:
            raise InputError(f'{where}: say which grouping it is for, as in {{ {groupings[0]} = "tree.nwk" }}.')
        given = {groupings[0]: given}
    columns = {} if animals is None else {fold(str(title)): column for title, column in animals.items()}
    groups = {
        name: list(map(as_text, columns[fold(name)].dropna().unique()))
        for name in map(str, given)
        if fold(name) in columns
    }
    return {str(name): _related(source, folder, where, groups.get(str(name), ())) for name, source in given.items()}
