"""How much more rarely a firm patience runs out behind regular services than exponential ones."""

import numpy as np

from qcore._checks import Array
from qcore.queues.patience import Patience


def _giving_up(patience: Patience, found: Array, servers: int, scv: float) -> float:
    """The chance to give up, over that with an exponential patience of the same mean.

    The wait behind k others is taken as a gamma law: a residual gap between completions, and k
    whole ones. Several servers make the first few gaps more nearly exponential.
    """
    ahead, first = np.arange(len(found)), 1 + 2 * (scv - 1) / (servers + 1)
    mean = ahead + (1 + first) / 2
    variance = ahead * (scv + (first - scv) * servers / (servers + ahead))
    variance += (1 + first) * (1 + 5 * first) / 12
    shape, scale = mean**2 / variance, variance / mean / patience.rate
    logs = np.outer(shape - 1, np.log(patience.times)) - np.outer(1 / scale, patience.times)
    chances = patience.weights * np.exp(np.maximum(logs - logs.max(axis=1)[:, None], -700))
    forgetful = -np.expm1(-shape * np.log1p(scale / patience.law.mean))
    return float(found @ (chances @ patience.gone / chances.sum(axis=1)) / (found @ forgetful))


def spared(patience: Patience, found: Array, servers: int, scv: float) -> float:
    """A factor of at most 1. ``found[k]`` of the accepted jobs find k others waiting."""
    if scv >= 1 or patience.law.scv >= 1 or not found.sum() > 1e-100:
        return 1.0
    regular, exponential = (_giving_up(patience, found, servers, x) for x in (scv, 1.0))
    return regular / exponential if 0 <= regular < exponential else 1.0
