"""The functions that a formula may call, as R defines them. They come from a fixed list, so a formula runs no code.

`scale`, `poly` and `ns` learn constants from the data. `fitted` writes those into the call as arguments, so that a
prediction uses the transform that was fitted.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_diffusion.errors import InputError

MOST_BASIS = 12
"""Columns of one `poly` or `ns`. More would follow noise, and lose digits."""


@dataclass(frozen=True)
class Call:
    """A function or an operator, with its arguments."""

    function: str
    arguments: tuple["Expression", ...]
    options: tuple[tuple[str, "Option"], ...] = ()
    """Its constant arguments, by name."""


Expression = Call | str | float
"""A call, a column's name or a number."""
Option = bool | float | tuple[float, ...]

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    ">": lambda a, b: np.heaviside(a - b, 0.0),
    "<": lambda a, b: np.heaviside(b - a, 0.0),
    ">=": lambda a, b: np.heaviside(a - b, 1.0),
    "<=": lambda a, b: np.heaviside(b - a, 1.0),
}


def _log(x: np.ndarray, base: float = np.e) -> np.ndarray:
    return np.asarray(np.log(x) / np.log(base))


def _scale(x: np.ndarray, center: float, scale: float) -> np.ndarray:
    return (x - center) / scale


def _poly(x: np.ndarray, degree: float, raw: bool = False, alpha: Any = (), norm2: Any = ()) -> np.ndarray:
    """Powers, or orthonormal polynomials by their three-term recurrence."""
    if raw:
        return np.column_stack([x**power for power in range(1, int(degree) + 1)])
    columns = [np.zeros_like(x), np.ones_like(x)]
    for i in range(int(degree)):
        columns.append((x - alpha[i]) * columns[-1] - norm2[i + 1] / norm2[i] * columns[-2])
    return np.asarray(np.column_stack(columns[2:]) / np.sqrt(norm2[2:]))


def _ns(x: np.ndarray, **options: Any) -> np.ndarray:
    """Cubic B-splines, combined so that they are straight at the boundary knots and beyond."""
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    ends = np.array(options["Boundary.knots"])
    knots = np.sort(np.concatenate([ends.repeat(4), np.atleast_1d(options["knots"])]))
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 1:], 3)
    within = np.clip(x, *ends)
    basis = splines(within) + (x - within)[:, None] * splines(within, 1)
    straight = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    return np.asarray(basis @ straight)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": _log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "I": np.positive,
    "scale": _scale,
    "poly": _poly,
    "ns": _ns,
    "offset": np.positive,
}
OPTIONS = {
    "log": ("base",),
    "scale": ("center", "scale"),
    "poly": ("degree", "raw", "alpha", "norm2"),
    "ns": ("df", "knots", "Boundary.knots"),
}
"""The constant arguments of each function, in R's order."""
LISTS = ("alpha", "norm2", "knots", "Boundary.knots")
"""The options that take c(...)."""
WHOLE_TERMS = ("poly", "ns", "offset")
"""These cannot stand inside another call."""
_UNARY: dict[str, Callable[..., Any]] = {"(": np.positive, "-": np.negative}


def columns_of(expression: Expression) -> list[str]:
    """The columns that it names."""
    if isinstance(expression, Call):
        return list(dict.fromkeys(name for argument in expression.arguments for name in columns_of(argument)))
    return [expression] if isinstance(expression, str) else []


def learns(expression: Expression) -> bool:
    """Whether it takes constants from the data."""
    return isinstance(expression, Call) and (expression.function in _LEARNERS or any(map(learns, expression.arguments)))


def substituted(expression: Expression, numbers: Mapping[str, float]) -> Expression:
    """With numbers in the place of some columns."""
    if isinstance(expression, Call):
        return replace(expression, arguments=tuple(substituted(one, numbers) for one in expression.arguments))
    return Call("(", (numbers[expression],)) if isinstance(expression, str) and expression in numbers else expression


def spelt(expression: Expression | Option) -> str:
    """As a formula writes it."""
    if isinstance(expression, bool):
        return str(expression).upper()
    if isinstance(expression, float):
        return "pi" if expression == np.pi else repr(float(expression)).removesuffix(".0")
    if isinstance(expression, tuple):
        return f"c({', '.join(map(spelt, expression))})"
    if isinstance(expression, str):
        return expression if expression.replace(".", "_").isidentifier() else f"`{expression}`"
    function = expression.function
    arguments = [spelt(argument) for argument in expression.arguments]
    if len(arguments) == 2:
        return (function if function in "^/" else f" {function} ").join(arguments)
    if function == "-":
        return f"-{arguments[0]}"
    for name, option in expression.options:
        arguments.append(spelt(option) if name == "degree" and len(arguments) == 1 else f"{name} = {spelt(option)}")
    return f"{function.strip('(')}({', '.join(arguments)})"


def evaluate(expression: Expression, table: Any) -> Any:
    """Its value in each row of a table; for `poly` and `ns` with several columns. Where it has none, it is NaN."""
    if not isinstance(expression, Call):
        return np.asarray(table[expression], float) if isinstance(expression, str) else expression
    arguments = [evaluate(argument, table) for argument in expression.arguments]
    known = OPERATORS if len(arguments) == 2 else FUNCTIONS | _UNARY
    with np.errstate(all="ignore"):
        values = known[expression.function](*arguments, **dict(expression.options))
    return np.where(np.isfinite(values), values, np.nan)


def fitted(expression: Expression, table: Any, where: str) -> Expression:
    """With every constant that it learns from a table written out."""
    if not isinstance(expression, Call):
        return expression
    call = replace(expression, arguments=tuple(fitted(argument, table, where) for argument in expression.arguments))
    learn = _LEARNERS.get(call.function)
    if learn is None:
        return call
    x = np.atleast_1d(evaluate(call.arguments[0], table))
    try:
        return replace(call, options=tuple(learn(x[np.isfinite(x)], **dict(call.options)).items()))
    except _Unfit as cause:
        raise InputError(f"{where}: {spelt(expression)} {cause}") from None


class _Unfit(Exception):
    """The end of a sentence that says why a transform cannot be fitted."""


def _check_size(x: np.ndarray, size: Any, name: str) -> int:
    if size != int(size) or not 1 <= size <= MOST_BASIS:
        raise _Unfit(f"needs a whole number from 1 to {MOST_BASIS} as its {name}.")
    if (distinct := len(np.unique(x))) <= size:
        raise _Unfit(f"needs over {int(size)} different values, and the study has {distinct}. Lower its {name}.")
    return int(size)


def _learn_scale(x: np.ndarray, center: Any = True, scale: Any = True) -> dict[str, Option]:
    if (center is True or scale is True) and len(np.unique(x)) < 2:
        raise _Unfit("has only one value in this study. Take the term out.")
    center = float(x.mean() if center is True else center)
    if scale is True:
        scale = np.sqrt(((x - center) ** 2).sum() / (len(x) - 1))
    return {"center": center, "scale": float(scale or 1.0)}


def _learn_poly(x: np.ndarray, degree: Any = 1.0, raw: Any = False, **given: Any) -> dict[str, Option]:
    if given:
        if [len(given.get(name, ())) for name in ("alpha", "norm2")] != [degree, degree + 2]:
            raise _Unfit("needs as many `alpha` as its degree, and two more `norm2`. Leave both out.")
        return {"degree": degree, **given}
    size = _check_size(x, degree, "degree")
    if raw:
        return {"degree": float(size), "raw": True}
    alpha: list[float] = []
    norm2 = [1.0, float(len(x))]
    before = np.zeros_like(x)
    column = np.ones_like(x)
    for _ in range(size):
        alpha.append(float(x @ column**2 / norm2[-1]))
        following = (x - alpha[-1]) * column - norm2[-1] / norm2[-2] * before
        before = column
        column = following
        norm2.append(float(column @ column))
    return {"degree": float(size), "alpha": tuple(alpha), "norm2": tuple(norm2)}


def _learn_ns(x: np.ndarray, df: Any = 1.0, knots: Any = None, **given: Any) -> dict[str, Option]:
    ends = given.get("Boundary.knots") or (float(x.min(initial=np.inf)), float(x.max(initial=-np.inf)))
    within = x[(x >= min(ends)) & (x <= max(ends))]
    if knots is None:
        size = _check_size(within, df, "df")
        knots = tuple(np.quantile(within, np.arange(1, size) / size).tolist())
    if len(ends) != 2 or not (np.diff([ends[0], *sorted(knots), ends[1]]) > 0).all() or len(knots) >= MOST_BASIS:
        raise _Unfit(
            f"needs up to {MOST_BASIS - 1} different knots between its two ends, but has {spelt(knots)} within "
            f"{spelt(ends)}. Lower df, or give `knots = c(...)`."
        )
    return {"knots": knots, "Boundary.knots": ends}


_LEARNERS: dict[str, Callable[..., dict[str, Option]]] = {"scale": _learn_scale, "poly": _learn_poly, "ns": _learn_ns}
