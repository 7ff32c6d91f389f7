"""Ids of animals and sites, which files spell in more than one way."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from fem_diffusion.errors import suggest
from fem_diffusion.notes import problem, rule_mends, warning
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import ID_KEYS, Rules
from fem_diffusion.readers.findings import Findings, at_rows, quoted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text
from fem_diffusion.text import counted

_JOINERS = ("", "-", "_", " ", "/", ".")
_UNMARKED = ("unmarked", "untagged", "unringed", "unbanded", "unknown", "unread", "unreadable", "none", "no id", "??")


def loose(name: str) -> str:
    """An id without what differs between files: letter case, spaces, leading zeros and the .0 of a number."""
    if re.fullmatch(r"\d(\.\d+)?[eE]\+\d\d", name):  # R writes 100000 as 1e+05
        name = as_text(float(name))
    name = re.sub(r"^(\d+)[.,]0+$", r"\1", name.casefold())
    name = re.sub(r"(?<![\d.,])0+(?=\d)", "", " ".join(name.split()))
    return re.sub(r"(?<!\d) | (?!\d)", "", name)


def respelt(cells: pd.Series, keys: Keys) -> pd.Series:
    """Ids as a file's keys change them: `strip` from either end, `pad` with zeros, add a `prefix` and a `suffix`."""
    if not keys.values.keys() & set(ID_KEYS):
        return cells
    ends = keys.names("strip") or []
    width = keys.whole("pad", 1, 40)
    prefix = keys.label("prefix") or ""
    suffix = keys.label("suffix") or ""

    def changed(name: str) -> str:
        for end in ends:
            name = name.removesuffix(end) if name.endswith(end) else name.removeprefix(end)
        if width is not None:
            name = re.sub(r"\d+(?=\D*$)", lambda digits: digits[0].lstrip("0").zfill(width), name)
        return f"{prefix}{name}{suffix}"

    return cells.map({name: name and changed(name) for name in cells.unique()}).astype(object)


def animal_ids(roles: Roles, rules: Rules, found: Findings) -> np.ndarray:
    """Each row's animal, from one column or several; "" where it has none, which has been reported."""
    table = roles.table
    titles = roles.take("individual")
    roles.refuse_alternatives("individual", lambda one, other: 2 * one.nunique() <= other.nunique() < len(other))
    missing = np.logical_and.reduce([table.missing(title).to_numpy() for title in titles])
    missing |= table.frame[titles[0]].str.lower().isin(_UNMARKED).to_numpy()
    parts = [table.frame[title].mask(missing, "") for title in titles]
    parts[0] = respelt(parts[0], roles.source.keys)
    parts = [_one_spelling(table, part, rules.ids, found) for part in parts]
    if len(parts) > 1:
        missing = np.logical_or.reduce([missing, *((part == "").to_numpy() for part in parts)])
        parts = [part.str.replace("\\", "\\\\").str.replace("/", "\\/") for part in parts]
    if missing.any() and rules.unmarked == "drop":
        found.notes.append(
            f"{table.where(table.frame.index[missing])}: dropped {counted(missing.sum(), 'row')} with no animal's id."
        )
    elif missing.any():
        found.refuse(
            f"{table.where(table.frame.index[missing])}: the animal's id ({quoted(titles)}) is missing. Fill it "
            'in, or set unmarked = "drop" under [data]: unmarked animals have no place in the model.',
            *rule_mends("unmarked", drop="Leave these rows out"),
        )
    return np.where(missing, "", _joined(parts, "/"))


def _joined(parts: list[pd.Series], joiner: str) -> np.ndarray:
    return np.array(
        [joiner.join(cells) for cells in zip(*(part.tolist() for part in parts), strict=True)], dtype=object
    )


def _one_spelling(table: Table, cells: pd.Series, rule: str | None, found: Findings) -> pd.Series:
    if rule == "exact":
        return cells
    first: dict[str, str] = {}
    usual = {name: first.setdefault(loose(name), name) for name in cells.unique()}
    if rounded := [name for name in usual if re.fullmatch(r"\d[.,]\d{1,5}E\+[1-9]\d", name)]:
        found.refuse(
            f"{table.where(cells.index[cells.isin(rounded)])}: a spreadsheet rounded long ids to "
            f'{quoted(rounded)}, which can merge animals. Save the column as text, or set ids = "exact" under '
            "[data] if they are right.",
            *rule_mends("ids", exact="They are right"),
        )
    others = [name for name, spelling in usual.items() if name != spelling]
    if not others:
        return cells
    where = table.where(cells.index[cells.isin(others)])
    pairs = ", ".join(f"'{name}' and '{usual[name]}'" for name in others[:3])
    if rule == "loose":
        found.notes.append(f"{where}: joined {counted(len(others), 'other spelling')} of an id, such as {pairs}.")
    else:
        found.refuse(
            f"{where}: ids such as {pairs} differ only in letter case, spaces or zeros. Under [data], set "
            'ids = "loose" if they are one animal, or ids = "exact" if they are not.',
            *rule_mends("ids", loose="They are one animal", exact="They are different animals"),
        )
    return cells.map(usual)


class SiteIds:
    """Matches the site ids of a table to the map's."""

    def __init__(self, sites: Iterable[str]) -> None:
        self.known = dict.fromkeys(sites)
        self.spellings: dict[str, list[str]] = {}
        for site in self.known:
            self.spellings.setdefault(loose(site), []).append(site)

    def match(self, name: str) -> str | None:
        """The site that a cell names, if there is exactly one."""
        if name in self.known:
            return name
        alike = self.spellings.get(loose(name), [])
        return alike[0] if len(alike) == 1 else None

    def _is_alternative(self, one: pd.Series, other: pd.Series) -> bool:
        """Whether a second column names only sites of the map, and other ones than the first does."""
        pairs = [(self.match(first), self.match(second)) for first, second in set(zip(one, other, strict=True))]
        return all(second is not None for _, second in pairs) and any(first != second for first, second in pairs)

    def _only_fitting(self, roles: Roles) -> str | None:
        """The one column that holds the map's ids, where that which is called the site holds none of them."""
        frame = roles.table.frame
        called = roles.find("site")
        if "site" in roles.named or not called or frame.empty or any(map(self.match, frame[called[0]].unique())):
            return None
        others = {title for role in ("individual", "time", "count", "effort") for title in roles.find(role)}
        fitting = [title for title in roles.free if title not in others and all(map(self.match, frame[title].unique()))]
        if len(fitting) != 1 or frame[fitting[0]].nunique() < min(3, len(self.known)):
            return None
        text = (
            f"{roles.table.name}: '{called[0]}' holds none of the map's sites, so they were taken from '{fitting[0]}', "
            f"which holds nothing else. To confirm that, set {toml.columns(site=fitting[0])} beside the file's name."
        )
        roles.table.notes.append(warning(text, *roles.choices("site", fitting)))
        return fitting[0]

    def cells(self, roles: Roles) -> np.ndarray:
        """Each row's site as written. Several columns are joined in the way that the map spells them."""
        if fitting := self._only_fitting(roles):
            roles.named["site"] = [fitting]
        parts = [roles.table.frame[title] for title in roles.take("site")]
        roles.refuse_alternatives("site", self._is_alternative)
        if len(parts) == 1:
            return parts[0].to_numpy(dtype=object)
        spelt = (_joined(parts, joiner) for joiner in _JOINERS)
        return max(spelt, key=lambda names: sum(self.match(name) is not None for name in set(names)))

    def resolve(self, rows: Rows, rule: str | None, found: Findings) -> None:
        """Replace each row's site by the map's id. Rows at unknown sites leave, as a problem or with a note."""
        core = rows.core
        matches = {name: self.match(name) for name in core.site.unique()}
        if respelt := [name for name, site in matches.items() if site not in (None, name)]:
            found.notes.append(
                f"{rows.table.name}: matched {counted(len(respelt), 'site id')} to the map's by ignoring letter case, "
                f"spaces and zeros, such as '{respelt[0]}' to '{matches[respelt[0]]}'."
            )
        unknown = core.site.isin([name for name, site in matches.items() if site is None])
        if unknown.any() and rule == "drop":
            found.notes.append(
                f"{rows.where(core[unknown])}: dropped {counted(unknown.sum(), 'row')} at sites that the map does not "
                f"have ({quoted(core.site[unknown], 10)})."
            )
        elif unknown.any():
            others = [
                rows.table.mend(f"The site is in '{title}'", columns={"site": title}) for title in self._fitting(rows)
            ]
            mends = (*others, *rule_mends("unknown_sites", drop="Leave these rows out"))
            found.problems.extend(problem(text, *mends) for text in self._unknown(rows.table.name, core[unknown]))
        rows.core = core[~unknown].assign(site=core.site[~unknown].map(matches))

    def _fitting(self, rows: Rows) -> list[str]:
        return [title for title in rows.spare if all(map(self.match, rows.table.frame[title].unique()))]

    def _unknown(self, name: str, part: pd.DataFrame) -> list[str]:
        mend = 'Correct it, add the site to the map, or set unknown_sites = "drop" under [data].'
        if part.site.nunique() > 8:
            return [
                f"{name}, {at_rows(part.row)}: {part.site.nunique()} unknown sites ({quoted(part.site, 10)}). The map "
                f"has {quoted(self.known, 10)}. Check that both files use the same column of ids. {mend}"
            ]
        problems = []
        for site, numbers in part.groupby("site", sort=False).row:
            cause = f"unknown site {quoted([site])}. {suggest(str(site)[:100], self.known)}"
            problems.append(f"{name}, {at_rows(numbers)}: {cause if site else 'the site is empty.'} {mend}")
        return problems
