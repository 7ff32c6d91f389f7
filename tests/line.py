"""The model on a line, by finite volumes and dense exponentials. It shares nothing with the package."""

import numpy as np
from scipy.linalg import expm


def generator(width, D, k, mu):
    """For cells of this width. The flux is -k D ∇(v / k), and none leaves the ends."""
    conductance = 2 / (1 / (k * D)[1:] + 1 / (k * D)[:-1]) / width**2
    matrix = np.diag(conductance / k[1:], 1) + np.diag(conductance / k[:-1], -1)
    return matrix - np.diag(matrix.sum(axis=0) + mu)


def history_loglik(days, inside, p, history):
    """`days` holds each day's matrix; then every site is searched. `history` is the site seen, or None."""
    v, loglik = inside[history[0]] / inside[history[0]].sum(), 0.0
    escaped = 0.0
    for step, seen in zip(days, history[1:], strict=True):
        v = step @ v
        if seen is None:
            found = p * sum(inside.values()) * v
            escaped, v = escaped + found.sum(), v - found
        else:
            loglik += np.log(p * v @ inside[seen])
            v, escaped = inside[seen] / inside[seen].sum(), 0.0
    return loglik + np.log1p(-escaped)


def day(*arguments):
    return expm(generator(*arguments))
