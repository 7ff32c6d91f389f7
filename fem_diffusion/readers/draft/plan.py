"""What `init` has decided: the file and keys for each part of the study, and what its user must look at."""

from dataclasses import dataclass, field
from typing import Any

from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.draft.columns import Columns
from fem_diffusion.readers.draft.survey import Item


@dataclass(eq=False)
class Choice:
    """An item with the keys that it needs, and the guesses that its user should confirm."""

    item: Item
    keys: dict[str, Any] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    optional: bool = False
    """Whether it is left out if it stops the study from loading."""

    @property
    def entry(self) -> Any:
        """Its value in the study file."""
        return toml.entry(self.item.keys | self.keys)


def table_choice(item: Item, columns: Columns, *roles: str) -> Choice:
    """A table with the columns that it needs named. Each of those is a guess."""
    placed = ("site",) if "site" in columns.roles else ("x", "y")
    named = columns.named(*(role for role in roles if role != "place"), *(placed if "place" in roles else ()))
    doubts = [f"that '{' + '.join(columns.roles[role])}' of {item.name} is the {role}" for role in named]
    keys: dict[str, object] = {"columns": named}
    if "place" in roles and "site" not in columns.roles and item.crs is None and item.likely_crs is not None:
        keys["crs"] = "EPSG:4326"
        doubts.append(f"that {item.name} is in longitude and latitude (WGS 84)")
    return Choice(item, keys, doubts)


@dataclass(eq=False)
class Plan:
    """A study file before it is put into words."""

    items: list[Item]
    parts: dict[str, list[Choice]] = field(default_factory=dict)
    """By their key in the study file, such as "sites" or "captures"."""
    landscape: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    """The further keys of these two tables."""
    guesses: list[str] = field(default_factory=list)
    """Those that belong to no one file."""
    needed: dict[str, str] = field(default_factory=dict)
    """The lines that only the user can fill in, by key: an example, and what it must hold."""

    @property
    def unused(self) -> list[Item]:
        """The items that no part uses."""
        used = [choice.item for choices in self.parts.values() for choice in choices]
        return [item for item in self.items if item not in used]

    @property
    def unused_names(self) -> list[str]:
        """The names of those items, each with the reason if it could not be used."""
        used = {choice.item.name for choices in self.parts.values() for choice in choices}
        named = (
            item.problem if item.name in item.problem else f"{item.name}: {item.problem}"
            for item in self.unused
            if item.name not in used
        )
        return list(dict.fromkeys(name.removesuffix(": ") for name in named))

    @property
    def doubts(self) -> list[str]:
        """All the guesses."""
        own = [doubt for choices in self.parts.values() for choice in choices for doubt in choice.doubts]
        return list(dict.fromkeys([*own, *self.guesses]))

    def first(self, key: str) -> Choice | None:
        """The first file of a part, if it has any."""
        return next(iter(self.parts.get(key, [])), None)

    def add(self, key: str, choice: Choice) -> None:
        """Add a file to a part."""
        self.parts.setdefault(key, []).append(choice)
