"""Subclasses of SciPy's ``rv_continuous``. Importing this module imports ``scipy.stats``."""

from typing import Any

import numpy as np
from scipy.stats import rv_continuous

from qcore._checks import Array
from qcore.processes.base import Process


class ProcessLaw(rv_continuous):
    """The law of one time of a process."""

    def __init__(self, process: Process, **options: Any) -> None:
        self.process = process
        super().__init__(**{"a": 0.0, "name": type(process).__name__, **options})

    def _updated_ctor_param(self) -> dict[str, Any]:
        # Freezing builds a second instance from these.
        return {**super()._updated_ctor_param(), "process": self.process}

    def _pdf(self, x: Array) -> Any:
        return self.process.pdf(np.minimum(x, np.finfo(float).max))

    def _cdf(self, x: Array) -> Any:
        return self.process.cdf(x)

    def _sf(self, x: Array) -> Any:
        return self.process._at(self.process._sf, x)

    def _ppf(self, q: Array) -> Any:
        return self.process.quantile(np.minimum(q, 1 - 2.0**-53))

    def _munp(self, n: Any) -> float:
        return self.process.moment(int(n))

    def _rvs(self, size: Any = None, random_state: Any = None) -> Any:
        return self._ppf(random_state.uniform(size=size))


class RandomVariable(rv_continuous):
    """One of SciPy's random variables, such as a ``Mixture``, behind the older interface."""

    def __init__(self, variable: Any, **options: Any) -> None:
        self.variable = variable
        low, high = variable.support()
        super().__init__(**{"a": low, "b": high, "name": type(variable).__name__, **options})

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**super()._updated_ctor_param(), "variable": self.variable}

    def _pdf(self, x: Array) -> Any:
        return self.variable.pdf(x)

    def _cdf(self, x: Array) -> Any:
        return self.variable.cdf(x)

    def _sf(self, x: Array) -> Any:
        return self.variable.ccdf(x)

    def _ppf(self, q: Array) -> Any:
        return self.variable.icdf(q)

    def _munp(self, n: Any) -> Any:
        return self.variable.moment(int(n))
