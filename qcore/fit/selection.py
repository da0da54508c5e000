"""Choosing the kind of model for a trace."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._memory import within_memory
from qcore.fit.acyclic import MAX_COXIAN_PHASES, coxian
from qcore.fit.branches import MAX_EM_PHASES
from qcore.fit.erlang_mixtures import hyper_erlang
from qcore.fit.exponential_mixtures import hyperexponential
from qcore.fit.result import Fit
from qcore.fit.samples import Samples, prepare
from qcore.fit.trace_fit import has_its_own_fit, is_correlated, time_scales
from qcore.processes import Deterministic, PhaseType

_ERLANG_SIZES = (2, 3, 5, 10, 20, 30)
_COXIAN_SIZES = (2, 3, 4, 6, 8, 12, 20, 30)
_COXIAN_TOL = 1e-6
# However long the trace, a phase must gain this much for each sample.
_LEAST_GAIN = 5e-4
# A fit is poor if its distribution function is this far off, and further than chance would put
# it once in a hundred times (Kolmogorov's bound, over the root of the number of values) ...
_POOR_DISTANCE, _BY_CHANCE = 0.05, 1.63
# ... or if its second moment, to which the mean wait is proportional, is off by this share.
_POOR_SECOND_MOMENT = 0.2


@within_memory
def automatic(values: ArrayLike, phases: int | None = None) -> Fit:
    """Fit the kind of process that suits the values.

    Correlated values get a MAP from `time_scales`. Independent ones get the hyper-exponential,
    hyper-Erlang or Coxian law that is most likely once its phases are paid for.

    Parameters
    ----------
    values : array_like or Trace
        Consecutive times, none negative.
    phases : int, optional
        The most phases. By default a law gets as many as pay for themselves, and equal values get a
        constant.

    Returns
    -------
    Fit
        Its ``model`` says which kind it is. If even that is far from the values, its ``warnings``
        say so.

    Raises
    ------
    ModelError
        If a value is negative or not finite, or all are 0.

    See Also
    --------
    rank : Compare the kinds.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.fit.automatic(qc.Erlang(3, mean=1).sample(10_000, rng=1), phases=4).process.phases
    3
    """
    if has_its_own_fit(values):
        return time_scales(values) if phases is None else time_scales(values, phases)
    samples: Any = prepare(values)
    size = len(samples.values)
    if samples.values.min() == samples.values.max() and phases is None:
        constant = Fit("constant", Deterministic(samples.values[0]), None, 0, True, samples.notes)
        return replace(constant, samples=size, parameters=1)
    if is_correlated(samples.values):
        return time_scales(samples) if phases is None else time_scales(samples, phases)
    best = max(laws_for(samples, phases), key=_merit)
    return replace(best, warnings=(*best.warnings, *shortcomings(samples, best)))


def _merit(fit: Fit) -> float:
    assert isinstance(fit.process, PhaseType)
    assert fit.mean_log_likelihood is not None
    assert fit.samples is not None
    price = max(math.log(fit.samples + 1) / fit.samples, _LEAST_GAIN)
    # A Coxian law can copy any mixture, which is simpler, so it must earn one phase more.
    return fit.mean_log_likelihood - price * (fit.process.phases + (fit.model == "coxian"))


def _best_size(
    fitter: Callable[..., Fit], samples: Samples, sizes: Iterable[int], patience: int
) -> Fit:
    """The search ends after ``patience`` sizes in a row that do not pay, the smallest aside."""
    fits, setbacks = list[Fit](), 0
    for size in sizes:
        fits.append(fitter(samples, size))
        setbacks = 0 if max(fits, key=_merit) is fits[-1] or size < 5 else setbacks + 1
        if setbacks == patience:
            break
    return max(fits, key=_merit)


def laws_for(samples: Any, phases: int | None) -> list[Fit]:
    """The best law of each family, of the given size or else of one that pays for itself."""
    if phases is None:
        return [
            hyperexponential(samples),
            _best_size(hyper_erlang, samples, _ERLANG_SIZES, patience=2),
            _best_size(partial(coxian, tol=_COXIAN_TOL), samples, _COXIAN_SIZES, patience=1),
        ]
    phases = check.count(phases, "phases", most=MAX_EM_PHASES)
    return [
        hyperexponential(samples, phases),
        hyper_erlang(samples, phases),
        coxian(samples, min(phases, MAX_COXIAN_PHASES)),
    ]


def shortcomings(samples: Samples, fit: Fit) -> list[str]:
    """A warning if a law is far from the values that it was fitted to."""
    distance, scv, law = samples.distance(fit.process), samples.scv, fit.process
    if distance > max(_POOR_DISTANCE, _BY_CHANCE / math.sqrt(len(samples.values))):
        fault = f"its distribution function is up to {distance:.2f} from the values'"
    elif abs((1 + law.scv) / (1 + scv) - 1) > _POOR_SECOND_MOMENT and len(samples.values) >= 100:
        fault = f"its SCV is {law.scv:.3g}, and the values' is {scv:.3g}"
    else:
        return []
    return [f"the fit is poor: {fault}; try more phases, or simulate the values as a trace"]
