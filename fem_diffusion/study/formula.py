"""R-style formulas, parsed and never run."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NoReturn

from fem_diffusion.errors import InputError
from fem_diffusion.study.transforms import (
    FUNCTIONS,
    LISTS,
    OPTIONS,
    WHOLE_TERMS,
    Call,
    Expression,
    Option,
    columns_of,
    spelt,
)

MAX_TERMS = 200
MAX_CHARACTERS = 2000
MAX_DEPTH = 20
MAX_OPERATORS = 100
"""These four bound the work and the recursion that a formula can ask for."""

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.])")
_NAME = re.compile(r"`[^`]+`|[^\W\d][\w.]*")
_TOKEN = re.compile(rf"`[^`]+`|{_NUMBER.pattern}|[\w.]+|[<>]=|\S")
_FLAGS = {"TRUE": True, "T": True, "FALSE": False, "F": False}
_FACTOR = ("factor", "as.factor")

Term = frozenset[str]


@dataclass(frozen=True)
class Formula:
    """The right-hand side of a linear predictor. A *variable* is a column, or a transform such as `log(area)`."""

    terms: tuple[tuple[str, ...], ...]
    """The variables in each term, main effects first. The empty term is the intercept."""
    factors: frozenset[str]
    """Columns wrapped in `factor()`, whose numbers are levels."""
    random: tuple[tuple[str, ...], ...] = ()
    """The groupings with a random intercept: (species,) for `(1 | species)`, and (a, b) for `(1 | a:b)`."""
    transforms: dict[str, Expression] = field(default_factory=dict)
    """The variables that are transforms, and the offsets."""
    offsets: tuple[str, ...] = ()
    """The variables whose coefficient is 1."""

    @property
    def variables(self) -> list[str]:
        """Those of the terms, and then the offsets."""
        return list(dict.fromkeys([*(name for term in self.terms for name in term), *self.offsets]))

    def columns_in(self, variables: Iterable[str]) -> list[str]:
        """The columns that some variables are made from."""
        return list(dict.fromkeys(name for one in variables for name in columns_of(self.transforms.get(one, one))))

    @property
    def columns(self) -> list[str]:
        """Those of the terms and the offsets."""
        return self.columns_in(self.variables)

    @property
    def groupings(self) -> tuple[str, ...]:
        """The columns of the random intercepts."""
        return tuple(dict.fromkeys(name for grouping in self.random for name in grouping))

    def __str__(self) -> str:
        def variable(name: str) -> str:
            return f"factor({spelt(name)})" if name in self.factors else spelt(self.transforms.get(name, name))

        words = [] if () in self.terms else ["0"]
        words += [":".join(map(variable, term)) for term in self.terms if term]
        words += map(variable, self.offsets)
        words += [f"(1 | {':'.join(map(spelt, grouping))})" for grouping in self.random]
        return "~ " + (" + ".join(words) or "1")


class _Tokens:
    """A formula's words, read one at a time."""

    def __init__(self, text: str, where: str) -> None:
        self.text = text
        self.where = where
        self.left = _TOKEN.findall(text.replace("splines::", ""))

    def refuse(self, cause: str) -> NoReturn:
        if "|" in self.left:
            self.refuse_random()
        raise InputError(
            f'{self.where}: the formula "{self.text[:80]}" {cause}. Write column names joined by +, : or *, as in '
            '"~ habitat + sex + log(wing)".'
        )

    def refuse_random(self) -> NoReturn:
        raise InputError(
            f'{self.where}: the formula "{self.text[:80]}" cannot be read. A random effect is an intercept, added as '
            'a term of its own, as in "~ wingspan + (1 | family/species) + (1 | year)".'
        )

    def peek(self, ahead: int = 0) -> str:
        return str(self.left[ahead]) if ahead < len(self.left) else ""

    def take(self, *words: str) -> bool:
        """Pass these words, if they come next."""
        found = tuple(self.left[: len(words)]) == words
        if found:
            del self.left[: len(words)]
        return found

    def close(self) -> None:
        if not self.take(")"):
            self.refuse("lacks a closing bracket" if not self.left else f"has an unexpected '{self.peek()}'")

    def descend(self, depth: int) -> int:
        if depth >= MAX_DEPTH:
            self.refuse(f"nests more than {MAX_DEPTH} brackets")
        return depth + 1

    def next(self, pattern: re.Pattern[str], what: str) -> str:
        if not self.left:
            self.refuse("ends too early")
        word = str(self.left.pop(0))
        if not pattern.fullmatch(word):
            self.refuse(f"has '{word}' where {what} should be")
        return word

    def name(self) -> str:
        return self.next(_NAME, "a column name").strip("`")

    def number(self) -> float:
        sign = -1.0 if self.take("-") else 1.0
        number = sign * float(self.next(_NUMBER, "a number"))
        if not math.isfinite(number):
            self.refuse("has a number that is too large")
        return number


class _Arithmetic:
    """Reads a call, within which +, * and the like are arithmetic."""

    _LEVELS = ((">", "<", ">=", "<="), ("+", "-"), ("*", "/"))
    """The operators, from those that bind least."""

    def __init__(self, tokens: _Tokens) -> None:
        self.tokens = tokens
        self.operators = 0

    def call(self, function: str, depth: int) -> Call:
        """The rest of a call, after its opening bracket."""
        tokens = self.tokens
        if function not in FUNCTIONS:
            tokens.refuse(f"calls {function}(), but formulas run no code and know only factor, {', '.join(FUNCTIONS)}")
        argument = self.binary(0, tokens.descend(depth))
        if not columns_of(argument) and function in (*WHOLE_TERMS[:2], "scale"):
            tokens.refuse(f"gives {function}() no column")
        known = OPTIONS.get(function, ())
        options: dict[str, Option] = {}
        while tokens.take(","):
            name = next((one for one in known if one not in options), "")
            if tokens.peek(1) == "=":
                name = tokens.name()
                tokens.take("=")
            if name not in known:
                tokens.refuse(f"gives {function}() more than it takes: {', '.join(['one column', *known[:2]])}")
            options[name] = self.option(name)
        tokens.close()
        return Call(function, (argument,), tuple(options.items()))

    def option(self, name: str) -> Option:
        tokens = self.tokens
        if name not in LISTS:
            return _FLAGS[tokens.name()] if tokens.peek() in _FLAGS else tokens.number()
        if not tokens.take("c", "("):
            return (tokens.number(),)
        numbers: list[float] = []
        while not tokens.take(")"):
            if numbers and not tokens.take(","):
                tokens.close()
            numbers.append(tokens.number())
        return tuple(numbers)

    def operation(self, operator: str, *operands: Expression) -> Call:
        self.operators += 1
        if self.operators > MAX_OPERATORS:
            self.tokens.refuse(f"has more than {MAX_OPERATORS} operators")
        return Call(operator, operands)

    def binary(self, level: int, depth: int) -> Expression:
        if level == len(self._LEVELS):
            return self.power(depth)
        left = self.binary(level + 1, depth)
        while (operator := self.tokens.peek()) in self._LEVELS[level]:
            self.tokens.take(operator)
            left = self.operation(operator, left, self.binary(level + 1, depth))
        return left

    def power(self, depth: int) -> Expression:
        tokens = self.tokens
        if tokens.take("-"):
            return self.operation("-", self.power(tokens.descend(depth)))
        base = self.operand(depth)
        if tokens.take("^") or tokens.take("*", "*"):
            return self.operation("^", base, self.power(tokens.descend(depth)))
        return base

    def operand(self, depth: int) -> Expression:
        tokens = self.tokens
        if tokens.take("("):
            inner = self.binary(0, tokens.descend(depth))
            tokens.close()
            return Call("(", (inner,))
        if _NUMBER.fullmatch(tokens.peek()):
            return tokens.number()
        if tokens.take("pi"):
            return math.pi
        name = tokens.name()
        if not tokens.take("("):
            return name
        if name in (*WHOLE_TERMS, *_FACTOR):
            tokens.refuse(f"has {name}() inside another function")
        return self.call(name, depth)


class _Terms:
    """Reads the terms, between which +, * and the like are R's operators on formulas."""

    def __init__(self, tokens: _Tokens) -> None:
        self.tokens = tokens
        self.arithmetic = _Arithmetic(tokens)
        self.variables: dict[str, Expression] = {}
        self.factors: set[str] = set()
        self.random: dict[frozenset[str], tuple[str, ...]] = {}
        self.offsets: dict[str, None] = {}
        self.intercepts = [True]
        """Each time that the formula asks for the intercept, or removes it."""

    def distinct(self, terms: list[Term]) -> list[Term]:
        found = list(dict.fromkeys(terms))
        if len(found) > MAX_TERMS:
            self.tokens.refuse(f"has more than {MAX_TERMS} terms")
        return found

    def sum(self, depth: int) -> list[Term]:
        tokens = self.tokens
        terms = [] if tokens.peek() == "-" else self.summand(depth)
        while True:
            if tokens.take("-", "1") or tokens.take("+", "-", "1"):
                self.intercepts.append(False)
            elif tokens.take("-", "0"):
                self.intercepts.append(True)
            elif tokens.take("+"):
                terms = self.distinct(terms + self.summand(depth))
            elif tokens.take("-"):
                removed = self.product(depth)
                terms = [term for term in terms if term not in removed]
            else:
                return terms

    def summand(self, depth: int) -> list[Term]:
        tokens = self.tokens
        if not depth and tokens.take("(", "1", "|"):
            self.random_intercepts()
            return []
        if not depth and tokens.take("offset", "("):
            self.offsets[self.variable(self.arithmetic.call("offset", depth))] = None
            return []
        terms = self.product(depth)
        if frozenset() in terms:
            self.intercepts.append(True)
        return terms

    def random_intercepts(self) -> None:
        """The rest of `(1 | a)`, `(1 | a:b)`, or `(1 | a/b)`, which is `(1 | a) + (1 | a:b)`."""
        tokens = self.tokens
        grouping = [tokens.name()]
        while True:
            if not tokens.take(":"):
                self.random.setdefault(frozenset(grouping), tuple(dict.fromkeys(grouping)))
                if not tokens.take("/"):
                    break
            grouping.append(tokens.name())
        if not tokens.take(")") or tokens.peek() in ("*", ":", "/"):
            tokens.refuse_random()

    def product(self, depth: int) -> list[Term]:
        terms = self.interaction(depth)
        while (operator := self.tokens.peek()) in ("*", "/"):
            self.tokens.take(operator)
            right = self.interaction(depth)
            if operator == "*":
                terms = self.distinct(terms + right + [a | b for a in terms for b in right])
            else:
                terms = self.distinct(terms + [b.union(*terms) for b in right])
        return terms

    def interaction(self, depth: int) -> list[Term]:
        terms = self.atom(depth)
        while self.tokens.take(":"):
            right = self.atom(depth)
            terms = self.distinct([a | b for a in terms for b in right])
        return terms

    def atom(self, depth: int) -> list[Term]:
        tokens = self.tokens
        if tokens.take("("):
            terms = self.sum(tokens.descend(depth))
            tokens.close()
            return self.crossed(terms) if len(terms) > 1 and tokens.take("^") else terms
        if tokens.take("1"):
            return [frozenset()]
        if tokens.take("0"):
            self.intercepts.append(False)
            return []
        name = tokens.name()
        if not tokens.take("("):
            return [frozenset([self.variable(name)])]
        if name == "offset":
            tokens.refuse("has offset() within a term, where it must be added as a term of its own")
        if name not in _FACTOR:
            return [frozenset([self.variable(self.arithmetic.call(name, depth))])]
        name = tokens.name()
        tokens.close()
        self.factors.add(name)
        return [frozenset([self.variable(name)])]

    def crossed(self, terms: list[Term]) -> list[Term]:
        """`(a + b + c)^2`: the terms, with their interactions up to that order."""
        found = terms
        for _ in range(min(int(self.tokens.number()), MAX_DEPTH) - 1):
            found = self.distinct(found + [a | b for a in found for b in terms])
        return found

    def variable(self, expression: Expression) -> str:
        if not columns_of(expression):
            self.tokens.refuse(f"has {spelt(expression)}, which names no column")
        name = expression if isinstance(expression, str) else spelt(expression)
        self.variables[name] = expression
        return name


def parse(text: str, where: str, *, removal_wins: bool = False) -> Formula:
    """Parse `text`. `where` names its place in messages.

    As in R, the last of `0`, `- 1` and `+ 1` decides the intercept, unless `removal_wins`.
    """
    tokens = _Tokens(text, where)
    if len(text) > MAX_CHARACTERS:
        tokens.refuse(f"is longer than {MAX_CHARACTERS} characters")
    if not tokens.take("~"):
        tokens.refuse("does not begin with ~")
    read = _Terms(tokens)
    terms = [term for term in read.sum(0) if term]
    if tokens.peek() == "^":
        tokens.refuse("has an unexpected '^'. A power goes inside I(), as in I(x^2)")
    if tokens.left:
        tokens.refuse(f"has an unexpected '{tokens.peek()}'")
    if all(read.intercepts) if removal_wins else read.intercepts[-1]:
        terms.append(frozenset())
    if not terms:
        tokens.refuse("has no terms")
    return Formula(
        terms=tuple(tuple(name for name in read.variables if name in term) for term in sorted(terms, key=len)),
        factors=frozenset(read.factors),
        random=tuple(read.random.values()),
        transforms={name: one for name, one in read.variables.items() if isinstance(one, Call)},
        offsets=tuple(read.offsets),
    )
