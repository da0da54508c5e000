"""The distinct laws of a network, up to their time scale."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore import fit
from qcore._checks import Array
from qcore.processes import (
    Deterministic,
    Erlang,
    Exponential,
    Gamma,
    Lognormal,
    Normal,
    Pareto,
    Process,
    Weibull,
)

_SHAPED_BY_SCV = (Gamma, Lognormal, Normal, Pareto, Weibull)


class Shapes:
    """``shapes[k]`` is a process of shape k, at any mean; a station's is that on another clock.

    Where ``by_moments[k]`` holds, it is ``fit.moments(mean=1, scv=scv[k])``. Those come first, by
    rising SCV, and are made only when asked for. A sampler's ``scv`` is NaN.
    """

    def __init__(self, scvs: Array, others: list[Process]) -> None:
        rest = [law.scv if law.can_be_analysed else math.nan for law in others]
        self.scv: Array = np.concatenate([scvs, rest]) if rest else scvs
        self._fitted, self._laws = len(scvs), dict(enumerate(others, len(scvs)))

    @property
    def by_moments(self) -> NDArray[np.bool_]:
        return np.arange(len(self)) < self._fitted

    def __len__(self) -> int:
        return len(self.scv)

    def __getitem__(self, k: Any) -> Process:
        if k not in self._laws:
            if not 0 <= k < self._fitted:
                raise IndexError(k)
            self._laws[int(k)] = fit.moments(mean=1.0, scv=float(self.scv[k]))
        return self._laws[k]


def fitted_scv(law: Process) -> float | None:
    """The SCV from which ``fit.moments`` makes a law of this shape, if there is one."""
    if law.given_by_moments:
        return None if "skewness" in law.table else law.table.get("scv", 1.0)
    return law.scv if type(law) in (Exponential, Erlang, Deterministic) else None


def shape_key(law: Process) -> Hashable:
    """Equal for laws of one family and SCV; other processes share only if they are equal."""
    if type(law) in _SHAPED_BY_SCV:
        return type(law), law.scv
    # The moments spare most comparisons, since a process's hash ignores its matrices.
    return (law.mean, law.scv, law) if law.can_be_analysed else id(law)
