"""In words, what a fit's final check found."""

from collections.abc import Iterable

import numpy as np

from fem_diffusion.errors import Caution, listing
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.inference.results.wald import (
    INVOLVED,
    Z95,
    Direction,
    Information,
    checked_quantities,
    coefficient_quantities,
    direction_of,
)
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import NO_SPREAD
from fem_diffusion.study.parameters import DRIFT, facts, link_of
from fem_diffusion.text import figure

VAGUE = 1.5
"""A standard error above this, a factor of 19 each way, earns a warning."""
FEW_GROUPS = 5
_LOWER_PEAK = 0.5
"""How far below the best a rough search must end to have found another peak."""


def of_search(fit: FitResult, gain: float, held: np.ndarray) -> list[str]:
    """`gain` is what was left to gain, and `held` is not 0 for a coefficient that a working bound held back."""
    found: list[str] = []
    if held.any():
        names = [one.label for one in coefficient_quantities(fit.design) + quantities.spreads(fit.design)]
        text = (
            f"The likelihood was still rising as {listing(np.array(names)[held != 0])} reached the end of the range "
            "that can be computed, so these estimates are no optimum. Check the units and the covariates, or fix it."
        )
        found.append(Caution("not_converged", text))
    elif not fit.converged:
        text = (
            f"The fit has not converged: the log-likelihood could still rise by {gain:.2g} or more, so do not "
            "rely on these estimates. Try several starts, or a simpler model."
        )
        found.append(Caution("not_converged", text))
    reached = np.array(fit.starts)
    lower = reached < reached.max() - _LOWER_PEAK
    if lower.any() and (fit.design.classes == 1 or (~lower).sum() == 1):  # with classes, lower peaks are usual
        text = (
            f"{lower.sum()} of the {len(reached)} searches ended lower than the best, by up to "
            f"{np.ptp(reached):.3g}, so the likelihood may have several peaks. The best one is reported."
        )
        found.append(Caution("several_peaks", text))
    return found


def _alone(quantity: Quantity, side: int, limit: float | None) -> str:
    """`limit` is the coefficient's one-sided one, if that was found."""
    if not side:
        return Caution(
            "not_determined",
            f"{quantity.label} is not determined: the likelihood hardly changes with it, so its estimate means little "
            "and it has no interval. Fix it to a number or simplify the model; `profile` shows any one-sided limit.",
        )
    end = f"{quantity.natural(side * np.inf):g}".replace("-inf", "minus inf").replace("inf", "infinity")
    known = "It has no Wald interval; `profile` shows any one-sided limit."
    if limit is not None:
        value = quantity.natural(quantity.vector.sum() * limit + quantity.offset)
        known = f"Report only its 95% profile limit: it is {'above' if side > 0 else 'below'} {figure(value, 3)}."
    cause = facts(quantity.parameter).why_high if side > 0 else facts(quantity.parameter).why_low
    return Caution(
        "boundary",
        f"{quantity.label} is on the boundary: the likelihood is highest as it goes to {end}. {known} The likely cause "
        f"is that {cause}.",
    )


def _combinations(flat: np.ndarray) -> np.ndarray:
    """Rows of exponents, in reduced echelon form, that span what is orthogonal to the flat directions."""
    vectors, values, _ = np.linalg.svd(flat)
    rows = vectors[:, int((values > 0.5).sum()) :].T.copy()
    done = 0
    for column in range(rows.shape[1]):
        if done < len(rows) and np.abs(rows[done:, column]).max() > INVOLVED:
            pivot = done + int(np.abs(rows[done:, column]).argmax())
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    return np.where(np.abs(rows - np.round(rows)) < 0.08, np.round(rows), np.round(rows, 2))


def _together(
    quantities: list[Quantity], sides: list[int], theta: np.ndarray, information: Information, members: np.ndarray
) -> str:
    determined = []
    for powers in _combinations(information.flat[members]):
        used = [(quantity, power) for quantity, power in zip(quantities, powers, strict=True) if power]
        if any(quantity.parameter in DRIFT for quantity, _ in used):
            continue
        names = [
            (f"odds of {q.label}" if link_of(q.parameter) == "logit" else q.label) + ("" if n == 1 else f"^{n:g}")
            for q, n in used
        ]
        vector = np.sum([power * quantity.vector for quantity, power in used], axis=0)
        value = np.exp(vector @ theta)
        factor = np.exp(Z95 * np.sqrt(vector @ information.covariance @ vector))
        determined.append(
            f"{' * '.join(names)} = {value:.3g} (95% interval {value / factor:.3g} to {value * factor:.3g})"
        )
    runaway = [
        f"{q.label} {'grows' if side > 0 else 'shrinks'}" for q, side in zip(quantities, sides, strict=True) if side
    ]
    return Caution(
        "not_determined",
        f"{' and '.join(quantity.label for quantity in quantities)} are not separately determined: the data cannot "
        "tell them apart, so their own estimates mean little and have no intervals. "
        + (f"The likelihood keeps rising as {' and '.join(runaway)}, up to the boundary. " if runaway else "")
        + (f"What is determined is the combination {'; '.join(determined)}. " if determined else "")
        + "Fix one of them to a number, or use `profile` for one-sided limits.",
    )


def of_determination(fit: FitResult) -> list[str]:
    """Estimates on a boundary, parameters that cannot be told apart, and vague ones."""
    coefficients = coefficient_quantities(fit.design)
    information = fit.information
    sides = fit.transform.past_soft(fit.theta, by=1)
    found = []
    for members in information.undetermined():
        own = [coefficients[i] for i in members]
        if len(members) == 1:
            found.append(_alone(own[0], sides[members[0]], dict(fit.boundary_limits).get(members[0])))
        else:
            found.append(_together(own, sides[members].tolist(), fit.theta, information, members))
    steps = np.diag(1 / fit.transform.unit)
    vague = [
        one.label for one, step in zip(coefficients, steps, strict=False) if (information.error(step) or 0) > VAGUE
    ]
    if vague:
        advice = "Wald intervals this wide can mislead: use `profile` or `bootstrap`."
        found.append(Caution("vague", f"The data say little about {listing(vague)}. {advice}"))
    return found


def labels_of(design: Design, directions: Iterable[Direction]) -> list[str]:
    """The names of the quantities that lie along some directions.

    Every row of the estimates is named, such as both mu and the lifetime. A coefficient is named only if no row is.
    """
    wanted = set(directions)
    if not wanted:
        return []
    rows = {one.label for one in quantities.tabled(design)}
    labels = []
    named: set[Direction] = set()
    for one in checked_quantities(design):
        own = wanted & {direction_of(way * one.vector[: design.free]) for way in (-1, 1)}
        if own - named or (own and one.label in rows):
            labels.append(one.label)
            named |= own
    return list(dict.fromkeys(labels))


def of_limits(design: Design, doubtful: set[Direction]) -> list[str]:
    """Where the likelihood is not the quadratic that Wald's limits assume, and the profile's were not found."""
    if not (unchecked := labels_of(design, doubtful)):
        return []
    text = (
        f"The likelihood is not bell-shaped in {listing(unchecked)}, so the intervals shown for these may be far "
        "off. Finding better ones would have taken longer than the fit. Run `profile` before you report them."
    )
    return [Caution("approximate", text)]


def of_wald_draws(fit: FitResult) -> list[str]:
    """For whatever rests on the fit's covariance, such as the intervals of a prediction."""
    if not (replaced := labels_of(fit.design, dict(fit.profile_limits))):
        return []
    text = (
        f"The likelihood is not bell-shaped in {listing(replaced)}, so intervals from the fit's standard errors may "
        "mislead. Run `bootstrap` or `sample`, and use its file in place of the fit's (in Python, as `draws`)."
    )
    return [Caution("approximate", text)]


def of_spreads(fit: FitResult) -> list[str]:
    """Where a spread is zero, or rests on few groups."""
    design = fit.design
    found: list[str] = []
    for effect in design.spreads:
        name = effect.name
        if fit.theta[effect.spread] <= NO_SPREAD:
            upper = fit.spread_limits[effect.spread - design.fixed][1] * effect.unit
            text = (
                f"sd({effect.parameter}) is 0: {effect.parameter} differs by {name} no more than chance would make it, "
                f"so every {name} gets the common estimate. A spread of up to {upper:.2g} fits the data "
                "too. The fit is sound, and the same as one without the term."
            )
            found.append(Caution("boundary", text))
    for grouping in design.effects:
        name = grouping.name
        if len(grouping.levels) < FEW_GROUPS:
            text = (
                f"With only {len(grouping.levels)} levels of {name}, their spread tends to be underestimated, and the "
                f"intervals are too narrow. Use {name} as an ordinary term, or `sample` the posterior."
            )
            found.append(Caution("few_data", text))
    return list(dict.fromkeys(found))
