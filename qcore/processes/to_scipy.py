"""A process's law as a frozen SciPy distribution."""

import math
from typing import Any

from scipy import stats

from qcore.errors import UnsupportedError
from qcore.processes import laws
from qcore.processes.base import Process
from qcore.processes.markovian import MatrixProcess
from qcore.processes.scipy_classes import ProcessLaw
from qcore.processes.slotted import Geometric


def frozen(process: Process) -> Any:
    """A member of one of SciPy's own families, where there is one."""
    match process:
        case laws.GammaFormulas(shape=1):
            return stats.expon(scale=process.mean)
        case laws.GammaFormulas():
            return stats.gamma(process.shape, scale=process.scale)
        case laws.Lognormal():
            return stats.lognorm(process.sigma, scale=math.exp(process.mu))
        case laws.Weibull():
            return stats.weibull_min(process.shape, scale=process.scale)
        case laws.Pareto():
            return stats.pareto(process.shape, scale=process.scale)
        case laws.Uniform():
            return stats.uniform(process.low, process.high - process.low)
        case laws.Normal():
            return stats.truncnorm(-process.mu / process.sigma, math.inf, process.mu, process.sigma)
        case Geometric():
            return stats.geom(process.rate)
        case MatrixProcess():
            return ProcessLaw(process)()
    raise UnsupportedError(
        f"{process!r} has no density, so it makes no SciPy distribution; "
        "fit a law to its samples, or give them to scipy.stats.ecdf"
    )
