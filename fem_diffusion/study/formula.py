"""R-style formulas, parsed and never run."""

import re
from dataclasses import dataclass
from typing import NoReturn

from fem_diffusion.errors import InputError

MAX_TERMS = 200
MAX_CHARACTERS = 2000
MAX_DEPTH = 20

_TOKEN = re.compile(r"`[^`]+`|[\w.]+|\S")
_NAME = re.compile(r"`[^`]+`|[^\W\d][\w.]*")

Term = frozenset[str]


@dataclass(frozen=True)
class Formula:
    """The right-hand side of a linear predictor."""

    terms: tuple[tuple[str, ...], ...]
    """The columns in each term, main effects first. The empty term is the intercept."""
    factors: frozenset[str]
    """Columns wrapped in `factor()`, whose numbers are levels."""
    groupings: tuple[str, ...] = ()
    """Columns with a random intercept, written `(1 | species)`."""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term))


class _Parser:
    def __init__(self, text: str, where: str) -> None:
        self.text = text
        self.where = where
        self.tokens = _TOKEN.findall(text)[::-1]
        self.names: dict[str, None] = {}
        self.factors: set[str] = set()
        self.groupings: dict[str, None] = {}
        self.intercept = True

    def refuse(self, cause: str) -> NoReturn:
        if "|" in self.tokens:
            self.refuse_random()
        raise InputError(
            f'{self.where}: the formula "{self.text[:80]}" {cause}. Write column names joined by +, : or *, as in '
            '"~ habitat + sex". For a transformed covariate, add it to the table as a column.'
        )

    def refuse_random(self) -> NoReturn:
        raise InputError(
            f'{self.where}: the formula "{self.text[:80]}" cannot be read. A random effect is an intercept for one '
            'column, added as a term of its own, as in "~ wingspan + (1 | species) + (1 | year)".'
        )

    def take(self, token: str) -> bool:
        found = bool(self.tokens) and self.tokens[-1] == token
        if found:
            self.tokens.pop()
        return found

    def close(self) -> None:
        if not self.take(")"):
            self.refuse("lacks a closing bracket")

    def checked(self, terms: list[Term]) -> list[Term]:
        distinct = list(dict.fromkeys(terms))
        if len(distinct) > MAX_TERMS:
            self.refuse(f"has more than {MAX_TERMS} terms")
        return distinct

    def sum(self, depth: int) -> list[Term]:
        terms = [] if self.tokens[-1:] == ["-"] else self.summand(depth)
        while True:
            if self.take("+"):
                terms = self.checked(terms + self.summand(depth))
            elif self.take("-"):
                if not self.take("1"):
                    self.refuse("removes a term with -, which only '- 1' may do")
                self.intercept = False
            else:
                return terms

    def summand(self, depth: int) -> list[Term]:
        if depth or self.tokens[-3:] != ["|", "1", "("]:
            return self.product(depth)
        del self.tokens[-3:]
        self.groupings[self.name()] = None
        if not self.take(")") or self.tokens[-1:] in (["*"], [":"]):
            self.refuse_random()
        return []

    def product(self, depth: int) -> list[Term]:
        terms = self.interaction(depth)
        while self.take("*"):
            right = self.interaction(depth)
            terms = self.checked(terms + right + [a | b for a in terms for b in right])
        return terms

    def interaction(self, depth: int) -> list[Term]:
        terms = self.atom(depth)
        while self.take(":"):
            right = self.atom(depth)
            terms = self.checked([a | b for a in terms for b in right])
        return terms

    def atom(self, depth: int) -> list[Term]:
        if depth > MAX_DEPTH:
            self.refuse(f"nests more than {MAX_DEPTH} brackets")
        if self.take("("):
            terms = self.sum(depth + 1)
            self.close()
            return terms
        if self.take("1"):
            return [frozenset()]
        if self.take("0"):
            self.intercept = False
            return []
        name = self.name()
        if self.take("("):
            if name != "factor":
                self.refuse(f"calls {name}(), but formulas run no code and factor() is the only function")
            name = self.name()
            self.factors.add(name)
            self.close()
        self.names[name] = None
        return [frozenset([name])]

    def name(self) -> str:
        if not self.tokens:
            self.refuse("ends too early")
        token = self.tokens.pop()
        if not _NAME.fullmatch(token):
            self.refuse(f"has '{token}' where a column name should be")
        return str(token.strip("`"))


def parse(text: str, where: str) -> Formula:
    """Parse `text`. `where` names its place in messages."""
    parser = _Parser(text, where)
    if len(text) > MAX_CHARACTERS:
        parser.refuse(f"is longer than {MAX_CHARACTERS} characters")
    if not parser.take("~"):
        parser.refuse("does not begin with ~")
    terms = [term for term in parser.sum(0) if term]
    if parser.tokens:
        parser.refuse(f"has an unexpected '{parser.tokens[-1]}'")
    if parser.intercept:
        terms.append(frozenset())
    if not terms:
        parser.refuse("has no terms")
    ordered = tuple(tuple(name for name in parser.names if name in term) for term in sorted(terms, key=len))
    return Formula(ordered, frozenset(parser.factors), tuple(parser.groupings))
