"""The search for a MAP among the representations B⁻¹ D0 B, B⁻¹ D1 B (with B 1 = 1) of a process."""

from collections.abc import Iterator

import numpy as np

from qcore._checks import Array
from qcore.errors import ModelError
from qcore.processes import MAP
from qcore.processes.markovian import MatrixProcess

_STARTS = 12
_STEPS = 120
# Negative entries below this share of their row are rounding.
_ROUNDING = 1e-11


def markovian_form(process: MatrixProcess) -> MAP | None:
    """The same process without negative rates, or None if the search finds no such form."""
    pair = np.array([process.D0, process.D1]) * process.mean
    for basis in _starts(pair[0]):
        if np.linalg.cond(basis) < 1e7:
            found = _descend(np.linalg.inv(basis) @ pair @ basis)
            if found is not None and (result := _as_map(found / process.mean, process)):
                return result
    return None


def _starts(D0: Array) -> Iterator[Array]:
    """Bases to start from: diagonal, phases in series, then random ones near those."""
    order = len(D0)
    rates, modes = np.linalg.eig(-D0)
    bases = [np.eye(order)]
    if np.isrealobj(rates):
        bases.insert(0, modes * np.linalg.lstsq(modes, np.ones(order), rcond=None)[0])
    for ordered in np.sort(rates.real), -np.sort(-rates.real):
        # Column k of this basis holds the chances of starting k phases from the end.
        columns, rest = [], np.ones(order)
        for rate in ordered[:-1]:
            columns.append(-D0 @ rest / (rate or 1))
            rest = rest - columns[-1]
        bases.append(np.transpose([*columns, rest]))
    yield from bases
    rng = np.random.default_rng(0)
    for attempt in range(_STARTS - len(bases)):
        mixing = rng.normal(scale=0.3, size=(order, order))
        mixing += np.diag(1 - mixing.sum(axis=1))
        yield bases[attempt % len(bases)] @ mixing


def _shortfall(pair: Array) -> tuple[Array, Array]:
    """The negative rates as shares of their rows, and the rows' weights."""
    weights = 1 / np.abs(pair).max(axis=(0, 2))[:, None]
    shortfall = np.minimum(pair * weights, 0)
    np.fill_diagonal(shortfall[0], 0)
    return shortfall, weights


def _descend(pair: Array) -> Array | None:
    """Levenberg–Marquardt on the negative entries. A step I + E changes D by D E - E D."""
    order = pair.shape[1]
    identity = np.eye(order)
    moves = np.eye(order**2).reshape(-1, order, order)[identity.ravel() == 0]
    moves = moves - moves.sum(axis=2)[:, :, None] * identity
    damping = 1e-2
    shortfall, weights = _shortfall(pair)
    for _ in range(_STEPS):
        if shortfall.min() > -_ROUNDING:
            return pair
        active = shortfall < 0
        slopes = ((pair @ moves[:, None] - moves[:, None] @ pair) * weights)[:, active]
        normal = slopes @ slopes.T + damping * np.eye(len(moves))
        step = np.tensordot(np.linalg.solve(normal, -slopes @ shortfall[active]), moves, 1)
        basis = identity + step / max(1, 2 * np.abs(step).sum(axis=1).max())
        trial = np.linalg.solve(basis, pair @ basis)
        remaining, trial_weights = _shortfall(trial)
        if (remaining**2).sum() < (shortfall**2).sum():
            pair, shortfall, weights = trial, remaining, trial_weights
            damping = max(damping / 5, 1e-13)
        elif (damping := damping * 8) > 1e4:
            break
    return None


def _as_map(pair: Array, original: MatrixProcess) -> MAP | None:
    D0, D1 = np.maximum(pair, 0)
    np.fill_diagonal(D0, 0)
    try:
        result = MAP(D0 - np.diag((D0 + D1).sum(axis=1)), D1)
    except ModelError:
        return None
    ours, theirs = ([p.mean, p.moment(3), p.joint_moment(1, 1)] for p in (result, original))
    return result if np.allclose(ours, theirs, rtol=1e-7, atol=0) else None
