"""The one warning that names the stations whose figures are in doubt."""

from collections.abc import Sequence

import numpy as np

from qcore._checks import Array
from qcore.network.result_table import table_of
from qcore.network.results import Measures

# For each measure, the factor beyond which it is in doubt.
_LIMITS = {"loss_probability": 2.0, "mean_jobs": 1.15, "mean_wait": 1.5}
_LOGS = np.log(list(_LIMITS.values()))
# Fewer jobs, fewer waiting jobs and smaller losses are not worth a warning.
_FEW_JOBS, _FEW_WAITING, _SMALL_LOSS = 0.01, 0.05, 1e-3
_MOST_NAMED = 5


def widths_between(value: Measures, low: Measures, high: Measures) -> Array:
    """Those of the longer side, for each station's loss, jobs and wait."""
    tables = (table_of(each.stations) for each in (value, low, high))
    x, lower, upper = (np.column_stack([t.column(key) for key in _LIMITS]) for t in tables)
    with np.errstate(all="ignore"):
        ratios = np.maximum(upper / x, np.where(lower, x / lower, 1.0))
    return np.log(np.where(x, ratios, 1.0))


def doubtful(result: Measures, widths: Array, *, replayed: bool = False) -> list[str]:
    """The names of those stations, worst first. A replay speaks for the small losses it finds."""
    excess = widths / _LOGS
    if not (excess > 1).any():
        return []
    column = table_of(result.stations).column
    loss = column("loss_probability")
    if replayed:
        loss = loss * np.exp(np.minimum(widths[:, 0], 700.0)) * 1e3
    waiting = column("mean_wait") * column("throughput")
    matters = loss >= _SMALL_LOSS, column("mean_jobs") >= _FEW_JOBS, waiting >= _FEW_WAITING
    worst, names = np.where(matters, excess.T, 0.0).max(axis=0), list(result.stations)
    order = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > 1)]
    return [names[i] for i in order.tolist()]


def doubt_note(names: Sequence[str]) -> str:
    listed, rest = ", ".join(map(repr, names[:_MOST_NAMED])), len(names) - _MOST_NAMED
    return (
        f"the figures of station{'s' * (len(names) > 1)} {listed}"
        f"{f' and {rest:,} more' if rest > 0 else ''} are in doubt: see low and high, or simulate"
    )
