"""Models of one set of values, side by side."""

import math
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._memory import within_memory
from qcore._providers import Viewable
from qcore.fit.markovian import MAX_EM_STATES, markovian_arrivals
from qcore.fit.result import Fit
from qcore.fit.samples import Samples, prepare
from qcore.fit.selection import laws_for, shortcomings
from qcore.fit.trace_fit import is_correlated, time_scales

_CORRELATED = (
    "the values are correlated, and likelihood rewards short time scales; "
    "to predict a queue, take the time-scales model whatever its rank"
)


@dataclass(frozen=True, repr=False)
class Ranking(Viewable):
    """The fits that `rank` returns. It prints as a table.

    Attributes
    ----------
    fits : tuple of Fit
        The fits, best first.
    rows : tuple of dict
        The table's row for each.
    criterion : str
        The column that decides the order: ``"bic"``, or ``"score"`` with held-out values.
    warnings : tuple of str
        Notes on the values, and on the best fit.

    Examples
    --------
    >>> import qcore as qc
    >>> ranking = qc.fit.rank(qc.Erlang(2, mean=1).sample(2000, rng=1), phases=2)
    >>> ranking.criterion, ranking.best.model
    ('bic', 'hyper-erlang')
    """

    fits: tuple[Fit, ...]
    rows: tuple[dict[str, Any], ...]
    criterion: str
    """The column that decides the order."""
    warnings: tuple[str, ...] = ()

    @property
    def best(self) -> Fit:
        """The first of the fits."""
        return self.fits[0]

    def to_dict(self) -> dict[str, Any]:
        """Give the ranking as ``--format json`` does.

        Returns
        -------
        dict
            It has ``criterion``, ``warnings`` and ``ranking``: the rows, each with its ``process``.

        Examples
        --------
        >>> import qcore as qc
        >>> ranking = qc.fit.rank(qc.Erlang(2, mean=1).sample(2000, rng=1), phases=2)
        >>> ranking.to_dict()["ranking"][0]["model"]
        'hyper-erlang'
        """
        pairs = zip(self.rows, self.fits, strict=True)
        return {
            "criterion": self.criterion,
            "ranking": [row | {"process": fit.process.to_dict()} for row, fit in pairs],
            "warnings": list(self.warnings),
        }

    def to_pandas(self) -> Any:
        """Give the ranking as a data frame.

        Returns
        -------
        pandas.DataFrame
            The rows, indexed by model.

        Raises
        ------
        MissingExtraError
            If pandas is not installed.

        Examples
        --------
        >>> import qcore as qc
        >>> ranking = qc.fit.rank(qc.Erlang(2, mean=1).sample(2000, rng=1), phases=2)
        >>> ranking.to_pandas().index[0]
        'hyper-erlang'
        """
        return check.extra("pandas", "pandas").DataFrame(list(self.rows)).set_index("model")


@within_memory
def rank(
    values: ArrayLike, phases: int | None = None, *, held_out: ArrayLike | None = None
) -> Ranking:
    """Fit each family of models to the values, and rank them by BIC.

    The families are the hyper-exponential, hyper-Erlang and Coxian laws and, if the values are
    correlated, the MAPs of `markovian_arrivals` and `time_scales`.

    Parameters
    ----------
    values : array_like or Trace
        Consecutive times, none negative.
    phases : int, optional
        The most phases of each model. By default, a law gets as many as pay for themselves.
    held_out : array_like or Trace, optional
        Other values of the same kind. The models are then ranked by their score on these.

    Returns
    -------
    Ranking
        It prints as a table. ``best`` is the first of its ``fits``.

    Raises
    ------
    ModelError
        If a value is negative or not finite, or all are 0.

    Examples
    --------
    >>> import qcore as qc
    >>> ranking = qc.fit.rank(qc.Lognormal(mean=1, scv=1).sample(20_000, rng=1), phases=6)
    >>> [fit.model for fit in ranking.fits]
    ['coxian', 'hyper-erlang', 'hyperexponential']
    """
    samples: Any = prepare(values)
    others = None if held_out is None else prepare(held_out)
    fits, notes = laws_for(samples, phases), [*samples.notes]
    if is_correlated(samples.values):
        notes.append(_CORRELATED)
        if phases is None:
            fits += [markovian_arrivals(samples), time_scales(samples)]
        else:
            states = min(phases, MAX_EM_STATES)
            fits += [markovian_arrivals(samples, states), time_scales(samples, phases)]
    criterion, sign = ("bic", 1) if others is None else ("score", -1)
    pairs = [(fit, _row(fit, samples, others)) for fit in fits]
    pairs.sort(key=lambda pair: math.inf if (x := pair[1][criterion]) is None else sign * x)
    ranked, rows = zip(*pairs, strict=True)
    own = [*ranked[0].warnings[len(samples.notes) :], *shortcomings(samples, ranked[0])]
    notes += [f"{ranked[0].model}: {note}" for note in own]
    return Ranking(ranked, rows, criterion, tuple(notes))


def _row(fit: Fit, samples: Samples, others: Any) -> dict[str, Any]:
    row = {
        "model": fit.model,
        "phases": getattr(fit.process, "phases", None),
        "parameters": fit.parameters,
        "mean_log_likelihood": fit.mean_log_likelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "distance": samples.distance(fit.process),
        "scv": fit.process.scv,
    }
    if others is not None:
        score = fit.score(others)
        row["score"] = score if math.isfinite(score) else None
    return row
