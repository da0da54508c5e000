import numpy as np
import pytest
from scipy import integrate, optimize

import qcore as qc
from qcore.fit.stand_in import stand_in

LAWS = [
    qc.Gamma(mean=2, scv=0.4),
    qc.Gamma(mean=2, scv=10),
    qc.Lognormal(mean=2, scv=0.5),
    qc.Lognormal(mean=2, scv=10),
    qc.Weibull(mean=2, scv=0.5),
    qc.Weibull(mean=2, scv=10),
    qc.Pareto(mean=2, scv=0.1),
    qc.Pareto(mean=2, scv=4),
    qc.Normal(mean=2, scv=0.1),
    qc.Uniform(1, 3),
]


def jobs_in_gm1(law, load):
    x = law.mean * np.geomspace(1e-12, 1e6, 5000)
    mass, rate = (1 - law.cdf(x)) * x, law.rate / load

    def balance(idle):
        return rate * integrate.trapezoid(mass * np.exp(-rate * idle * x), np.log(x)) - 1

    return load / optimize.brentq(balance, 1e-6, 1)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_a_law_keeps_its_moments_and_its_queue(law):
    fitted, note = stand_in(law)
    assert (fitted.mean, fitted.scv) == pytest.approx((law.mean, law.scv), rel=1e-8)
    assert fitted.phases <= max(8, 1 / law.scv + 5)
    assert type(law).__name__ in note
    if law.skewness < np.inf and not isinstance(law, qc.Uniform):
        assert fitted.skewness == pytest.approx(law.skewness, abs=1e-5)
    for load in (0.2, 0.5, 0.9):
        queue = qc.solve_queue(arrivals=law, service=qc.Exponential(law.rate / load))
        assert queue.mean_jobs == pytest.approx(jobs_in_gm1(law, load), rel=0.035)


@pytest.mark.parametrize("law", [qc.Weibull(mean=2, scv=10), qc.Pareto(mean=2, scv=4)], ids=repr)
def test_heavy_tails_are_followed_far_out(law):
    levels = np.array([1e-3, 1e-4, 1e-5, 1e-6])
    for fitted in (stand_in(law, service=True)[0], qc.fit.feldmann_whitt(law)):
        assert fitted.mean == pytest.approx(2, rel=1e-12)
        assert 1 - fitted.cdf(law.quantile(1 - levels)) == pytest.approx(levels, rel=0.4)


def test_feldmann_whitt_follows_a_falling_density_throughout():
    law, levels = qc.Weibull(mean=1e4, scv=10), np.array([0.1, 0.5, 0.9, 0.99])
    assert 1 - qc.fit.feldmann_whitt(law, 20).cdf(law.quantile(levels)) == pytest.approx(
        1 - levels, 0.03
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"law": [1, 2]}, "for samples"), ({"law": qc.Erlang(3, mean=1)}, "no heavy tail")],
)
def test_feldmann_whitt_refuses(arguments, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.fit.feldmann_whitt(**arguments)


@pytest.mark.parametrize("kind", [qc.Gamma, qc.Lognormal, qc.Weibull, qc.Pareto])
@pytest.mark.parametrize(("scv", "most"), [(1e-9, 30), (0.3, 2), (5, 1), (5, 2), (1e6, 4)])
def test_the_limit_on_phases_holds(kind, scv, most):
    fitted = stand_in(kind(mean=1e-5, scv=scv), max_phases=most)[0]
    assert fitted.phases <= most
    assert fitted.mean == pytest.approx(1e-5, rel=1e-9)


def test_matrices_pass_untouched_and_fits_are_remembered():
    given = qc.HyperExponential([0.5, 0.5], [1, 2])
    assert stand_in(given, max_phases=1) == (given, None)
    law = qc.Deterministic(2)
    assert stand_in(law)[0] == qc.Erlang(30, mean=2)
    assert stand_in(law)[0] is stand_in(law)[0]


@pytest.mark.parametrize("scv", [1e5, 1e8, 1e12])
@pytest.mark.parametrize("kind", [qc.Gamma, qc.Lognormal, qc.Pareto, qc.Weibull])
def test_an_extreme_law_gives_pollaczek_khinchine(kind, scv):
    queue = qc.solve_queue(qc.Exponential(0.5), kind(mean=1, scv=scv))
    assert queue.mean_jobs == pytest.approx(0.5 + (1 + scv) / 4, rel=1e-2 if scv > 1e8 else 2e-4)
