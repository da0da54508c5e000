"""A phase-type law that a queue cannot tell from a given one. Times have mean 1 here.

Three moments settle a queue in heavy traffic only. Elsewhere it feels the law's Laplace transform,
which is compared here as the dispersion I(s) of the renewal process at each time scale 1 / s.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore.fit.least_squares import minimise
from qcore.fit.slow_phases import without_slow_phases
from qcore.fit.tails import tail_phases
from qcore.fit.three_moments import nearest_law
from qcore.fit.two_moments import phases_needed
from qcore.processes import HyperExponential, Pareto, PhaseType, Process, Weibull
from qcore.processes.scipy_law import SciPyLaw

# The root mean square of the relative errors at which a law is good enough.
_ENOUGH = 0.012
_MOST_BRANCHES, _MOST_STAGES, _SPARE_PHASES = 8, 6, 4
_TAIL_LEVELS = np.geomspace(1e-2, 1e-7, 6)
_TAIL_WEIGHT = 0.1


def has_heavy_tail(law: Process) -> bool:
    if isinstance(law, Pareto | SciPyLaw):
        return not math.isfinite(law.skewness)
    return isinstance(law, Weibull) and law.scv > 1.5


def _dispersion(law: Process, frequencies: Array) -> Array:
    """I(s) = 2 g / (1 - s g) - 1, where s g is the integral of (1 - e^(-s x)) P(X > x)."""
    x, width = np.linspace(math.log(1e-5), math.log(1e3 / frequencies.min()), 3000, retstep=True)
    x = np.exp(x)
    mass = (1 - law.cdf(x)) * x * width
    kept = np.exp(-np.outer(frequencies, x)) @ mass + 1e-5 * (1 - law.cdf(1e-5))
    lost = -np.expm1(-np.outer(frequencies, x)) @ mass
    # The part of the mean that lies beyond the grid is lost at every frequency.
    beyond = x[-1] * (1 - law.cdf(x[-1]))
    return 2 * (lost + beyond) / frequencies / kept - 1


@dataclass(frozen=True)
class _Delayed:
    """An Erlang of ``stages`` phases, then a mixture of exponentials.

    The parameters are the logarithms of the Erlang's mean, the mixture's means and its weights.
    """

    stages: int

    def parts(self, parameters: Array) -> tuple[Array, Array, Array]:
        """For each row of parameters: the mean of one stage, the means and the weights."""
        values = np.exp(parameters)
        delay = values[:, :1] * (self.stages > 0)
        means, weights = np.split(values[:, 1:], 2, axis=1)
        weights = weights / weights.sum(axis=1, keepdims=True)
        mean = delay + (weights * means).sum(axis=1, keepdims=True)
        return delay / mean / max(self.stages, 1), means / mean, weights

    def moments(self, parameters: Array) -> Array:
        """The second and third raw moments."""
        stage, means, weights = self.parts(parameters)
        k, y = self.stages, stage[:, 0]
        h1, h2, h3 = (math.factorial(n) * (weights * means**n).sum(axis=1) for n in (1, 2, 3))
        e1, e2, e3 = k * y, k * (k + 1) * y**2, k * (k + 1) * (k + 2) * y**3
        return np.stack([e2 + 2 * e1 * h1 + h2, e3 + 3 * e2 * h1 + 3 * e1 * h2 + h3], axis=1)

    def dispersion(self, parameters: Array, s: Array) -> Array:
        stage, means, weights = self.parts(parameters)
        ended = s * ((weights * means)[:, :, None] / (1 + means[:, :, None] * s)).sum(axis=1)
        return 1 + 2 / np.expm1(self.stages * np.log1p(stage * s) - np.log1p(-ended)) - 2 / s

    def far_tail(self, parameters: Array, x: Array) -> Array:
        """P(X > x) where x is so large that the Erlang counts as a constant."""
        stage, means, weights = self.parts(parameters)
        rest = np.maximum(x - self.stages * stage, 0)[:, None]
        return (weights[:, :, None] * np.exp(-rest / means[:, :, None])).sum(axis=1)

    def law(self, parameters: Array) -> PhaseType:
        stage, means, weights = (part[0] for part in self.parts(parameters[None]))
        if not self.stages:
            return HyperExponential(weights, 1 / means)
        rates = 1 / np.append(np.repeat(stage, self.stages), means)
        T = np.diag(-rates)
        T[range(self.stages - 1), range(1, self.stages)] = rates[0]
        T[self.stages - 1, self.stages :] = rates[0] * weights
        return PhaseType(np.eye(len(T))[0], T)


class _Target:
    def __init__(self, law: Process, service: bool) -> None:
        self.law = law
        # A server feels its own times up to the arrival rate; arrivals, up to the service rate.
        self.frequencies = np.geomspace(max(0.01 / (1 + law.scv), 1e-6), 2 if service else 8, 12)
        self.dispersion = np.maximum(_dispersion(law, self.frequencies), 1e-6)
        moments = np.array([law.moment(2), law.moment(3)])
        self.log_moments = np.log(moments[np.isfinite(moments)])
        self.far = law.quantile(1 - _TAIL_LEVELS) if has_heavy_tail(law) else None

    def misfit(self, law: PhaseType) -> float:
        s = self.frequencies
        systems = s[:, None, None] * np.eye(law.phases) - law.T
        ended = s * (np.linalg.solve(systems, np.ones((len(s), law.phases, 1)))[..., 0] @ law.alpha)
        return float(np.sqrt(np.mean(((2 / ended - 1 - 2 / s) / self.dispersion - 1) ** 2)))

    def fit(self, form: _Delayed, start: Array) -> tuple[Array, float]:
        def moment_errors(parameters: Array) -> Array:
            return np.log(form.moments(parameters))[:, : len(self.log_moments)] - self.log_moments

        def errors(parameters: Array) -> Array:
            parts = [np.log(form.dispersion(parameters, self.frequencies) / self.dispersion)]
            if self.far is not None:
                tail = form.far_tail(parameters, self.far) + 1e-3 * _TAIL_LEVELS
                parts.append(_TAIL_WEIGHT * np.log(tail / _TAIL_LEVELS))
            parts.append(2 * moment_errors(parameters))
            return np.concatenate(parts, axis=1) / math.sqrt(len(self.frequencies))

        near = minimise(errors, start, max_iter=40, enough=_ENOUGH / 3, stall=0.02)[0]
        exact, miss = minimise(moment_errors, near, max_iter=20, enough=1e-13)
        with np.errstate(all="ignore"):
            misfit = float(np.linalg.norm(errors(exact[None])))
        return exact, misfit if miss < 1e-9 and math.isfinite(misfit) else math.inf

    def start(self, stages: int, branches: int) -> Array:
        """Feldmann and Whitt's phases, stretched or squeezed to the number wanted."""
        weights, means = tail_phases(self.law, [branches + 2], _TAIL_LEVELS[-1] * 10)
        if len(means) == 1:
            weights, means = np.array([0.01, 0.99]), np.array([5.0, 1.0])
        places = np.linspace(0, len(means) - 1, branches)
        logs = [np.interp(places, range(len(means)), np.log(each)) for each in (means, weights)]
        return np.concatenate([[math.log(stages + 1e-3) - 1], *logs])


def phase_type_for(law: Process, max_phases: int, *, service: bool) -> PhaseType:
    """Few phases that match three moments of a law of mean 1, and more if its shape needs them."""
    fewest = phases_needed(max(law.scv, 1 / max_phases))
    simple = min(fewest + _SPARE_PHASES, max_phases)
    best = nearest_law(1.0, law.scv, law.skewness, max_phases=simple)
    heavy = has_heavy_tail(law)
    # With a tail no longer than the gamma law's, or little to vary, three moments do well.
    if law.scv < 1 and law.skewness < (2.5 * math.sqrt(law.scv) if law.scv > 0.25 else math.inf):
        return best
    target = _Target(law, service)
    record = math.inf if heavy else target.misfit(best)
    least = target.dispersion.min()
    stages = min(math.ceil(1.3 / least), _MOST_STAGES) if least < 0.95 else 0
    stages = max(min(stages, max_phases - 3), 0)
    for branches in range(2 if stages else 3, min(_MOST_BRANCHES, max_phases - stages) + 1):
        if record < _ENOUGH:
            break
        form = _Delayed(stages)
        parameters, misfit = target.fit(form, target.start(stages, branches))
        if misfit < 0.8 * record:
            best, record = form.law(parameters), misfit
    return without_slow_phases(best)
