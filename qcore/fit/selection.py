"""Choosing the kind of model for a trace."""

import math
from typing import Any

from numpy.typing import ArrayLike

from qcore._memory import within_memory
from qcore.fit.erlang_mixtures import hyper_erlang
from qcore.fit.exponential_mixtures import hyperexponential
from qcore.fit.result import Fit
from qcore.fit.samples import prepare
from qcore.fit.trace_fit import is_correlated, time_scales
from qcore.processes import Deterministic, PhaseType

_SIZES = (2, 3, 5, 10, 20, 30)
# However long the trace, a phase must gain this much for each sample.
_LEAST_GAIN = 5e-4


@within_memory
def automatic(values: ArrayLike, phases: int | None = None) -> Fit:
    """The fit that suits the values, with at most ``phases`` phases. ``model`` says which it is.

    Correlated values get a MAP from ``time_scales``. Independent ones get the hyper-exponential
    or hyper-Erlang law that is most likely once its phases are paid for.

    >>> from qcore.processes import Erlang
    >>> automatic(Erlang(3, mean=1).sample(10_000, rng=1)).process.phases
    3
    """
    samples: Any = prepare(values)
    if samples.values.min() == samples.values.max() and phases is None:
        return Fit("constant", Deterministic(samples.values[0]), None, 0, True, samples.notes)
    if is_correlated(samples.values):
        return time_scales(samples) if phases is None else time_scales(samples, phases)
    size = len(samples.values)
    price = max(math.log(size + 1) / size, _LEAST_GAIN)

    def merit(fit: Fit) -> float:
        assert isinstance(fit.process, PhaseType)
        assert fit.mean_log_likelihood is not None
        return fit.mean_log_likelihood - price * fit.process.phases

    best = hyperexponential(samples, phases)
    setbacks = 0
    for most in _SIZES if phases is None else (phases,):
        best_before, best = best, max(best, hyper_erlang(samples, most), key=merit)
        setbacks = setbacks + 1 if best is best_before and most >= 5 else 0
        if setbacks == 2:
            break
    return best
