"""The one warning that names the stations whose figures are in doubt."""

import math
from collections.abc import Sequence

from qcore.analysis.intervals.widths import Widths
from qcore.network.results import Measures, StationResult

# For each measure, the factor beyond which it is in doubt.
_LIMITS = {"mean_jobs": 1.15, "mean_wait": 1.5, "loss_probability": 2.0}
_LOGS = tuple(map(math.log, _LIMITS.values()))
# Fewer jobs, fewer waiting jobs and smaller losses are not worth a warning.
_FEW_JOBS, _FEW_WAITING, _SMALL_LOSS = 0.01, 0.05, 1e-3
_MOST_NAMED = 5


def widths_between(value: StationResult, low: StationResult, high: StationResult) -> Widths:
    """Those of the longer side, for the measures that the warning looks at."""

    def width(key: str) -> float:
        x, lower, upper = (getattr(each, key) for each in (value, low, high))
        return math.log(max(upper / x, x / lower if lower else 1.0)) if x else 0.0

    return Widths(0.0, 0.0, width("loss_probability"), width("mean_jobs"), width("mean_wait"))


def doubtful(result: Measures, widths: Sequence[Widths], *, replayed: bool = False) -> list[str]:
    """The names of those stations, worst first. A replay speaks for the small losses it finds."""
    excess = {}
    for (name, x), own in zip(result.stations.items(), widths, strict=True):
        loss = x.loss_probability * (math.exp(own.loss) * 1e3 if replayed else 1.0)
        worst = max(
            own.jobs / _LOGS[0] * (x.mean_jobs >= _FEW_JOBS),
            own.wait / _LOGS[1] * (x.mean_wait * x.throughput >= _FEW_WAITING),
            own.loss / _LOGS[2] * (loss >= _SMALL_LOSS),
        )
        if worst > 1:
            excess[name] = worst
    return sorted(excess, key=excess.__getitem__, reverse=True)


def doubt_note(names: Sequence[str]) -> str:
    listed, rest = ", ".join(map(repr, names[:_MOST_NAMED])), len(names) - _MOST_NAMED
    return (
        f"the figures of station{'s' * (len(names) > 1)} {listed}"
        f"{f' and {rest:,} more' if rest > 0 else ''} are in doubt: see low and high, or simulate"
    )
