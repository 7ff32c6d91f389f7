"""The manual's tables that come from the code, and stand in the pages so that they can be read without the site.

All between the lines `<!-- table: NAME -->` and `<!-- end of table -->` is replaced by `TABLES[NAME]`.
`python scripts/refresh_docs.py --reference` does that, and a test fails while a page is out of date.
"""

import ast
import inspect
import itertools
import pkgutil
import re
from collections.abc import Iterable, Sequence

from fem_diffusion import errors, limits
from fem_diffusion.readers import reference

OTHER_LIMITS = {
    "study.formula:MAX_CHARACTERS": "Characters in a formula",
    "study.formula:MAX_TERMS": "Terms in a formula",
    "study.model_matrix:MAX_COLUMNS": "Coefficients of a formula",
    "study.cells:MAX_CELLS": "Combinations of a formula's covariates",
    "study.effects:MAX_EFFECTS": "Random effects in a model",
    "study.data:MAX_CLASSES": "Unseen classes of animal",
}
"""The limits that are kept beside the code that they bound, and not in `limits`."""


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def warning_kinds() -> str:
    return table(["Kind", "Meaning"], ((f"`{kind}`", meaning) for kind, meaning in errors.KINDS.items()))


def size_limits() -> str:
    rows = []
    for statement, following in itertools.pairwise(ast.parse(inspect.getsource(limits)).body):
        match statement, following:
            case ast.Assign([ast.Name(name)]), ast.Expr(ast.Constant(str(counted))):
                rows.append((" ".join(counted.split()).removesuffix("."), getattr(limits, name)))
            case ast.Assign([ast.Name(name)]), _:
                raise ValueError(f"limits.{name} needs a docstring that says what it counts")
    rows += [(counted, pkgutil.resolve_name(f"fem_diffusion.{name}")) for name, counted in OTHER_LIMITS.items()]
    return table(["What", "At most"], ((counted, f"{most:,.0f}") for counted, most in rows))


def study_keys() -> str:
    def row(key: reference.Key) -> tuple[str, str, str]:
        choices = ", ".join(f'`"{word}"`' for word in key.choices)
        return f"`{key.name}`", f"{key.meaning}: {choices}" if choices else key.meaning, key.default

    return "\n\n".join(
        f"## {title}\n\n" + table(["Key", "Meaning", "Default"], map(row, reference.KEYS[section]))
        for section, title in reference.SECTIONS.items()
    )


TABLES = {"keys": study_keys, "warnings": warning_kinds, "limits": size_limits}


def refreshed(page: str) -> str:
    def block(found: re.Match[str]) -> str:
        return f"<!-- table: {found[1]} -->\n\n{TABLES[found[1]]()}\n\n<!-- end of table -->"

    return re.sub(r"^<!-- table: (\w+) -->$.*?^<!-- end of table -->$", block, page, flags=re.M | re.S)
