import copy
import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import qcore as qc
from qcore.network.process_schema import process_from_dict

FAMILIES = [qc.Gamma, qc.Lognormal, qc.Weibull, qc.Pareto, qc.Normal]
LAWS = [
    qc.Uniform(1, 4),
    qc.Exponential(2),
    qc.Erlang(4, mean=3),
    qc.HypoExponential([1, 2, 2, 7]),
    qc.HyperExponential([0.3, 0.7], [0.5, 4]),
    qc.PhaseType([0.2, 0.8], [[-3, 1], [2, -2.5]]),
    *(family(mean=2, scv=0.06) for family in FAMILIES),
]
EVERY_KIND = [
    *LAWS,
    qc.Deterministic(2),
    qc.MMPP([[-1, 1], [2, -2]], [1, 5]),
    qc.MAP([[-3, 1], [1, -1]], [[1, 1], [0, 0]]),
    qc.MEP([[-2, -1], [1, -4]], [[2, 1], [1, 2]]),
    qc.BMAP([[[-0.4]], [[0.3]], [[0.1]]]),
    qc.MMBP(0.9, 0.8, 0.7, 0.1),
    qc.Geometric(mean=3),
]


def kind(process):
    return type(process).__name__


def reference(law):
    if isinstance(law, qc.Normal):
        return scipy.stats.truncnorm(-law.mu / law.sigma, np.inf, law.mu, law.sigma)
    if isinstance(law, qc.Lognormal):
        return scipy.stats.lognorm(law.sigma, scale=math.exp(law.mu))
    names = {qc.Gamma: "gamma", qc.Weibull: "weibull_min", qc.Pareto: "pareto"}
    return getattr(scipy.stats, names[type(law)])(law.shape, scale=law.scale)


def exact_moment(law, k):
    mpf = mpmath.mpf
    if isinstance(law, qc.Normal):
        z = -mpf(law.mu) / law.sigma
        ratio = mpmath.pcfd(-k - 1, z) / mpmath.pcfd(-1, z)
        return mpmath.factorial(k) * mpf(law.sigma) ** k * ratio
    if isinstance(law, qc.Lognormal):
        return mpmath.exp(k * mpf(law.mu) + (k * mpf(law.sigma)) ** 2 / 2)
    shape, scaled = mpf(law.shape), mpf(law.scale) ** k
    if isinstance(law, qc.Pareto):
        return scaled * shape / (shape - k) if k < shape else mpmath.inf
    if isinstance(law, qc.Gamma):
        return scaled * mpmath.rf(shape, k)
    return scaled * mpmath.gamma(1 + k / shape)


@pytest.mark.parametrize("mean", [1e-9, 1, 1e9])
@pytest.mark.parametrize("scv", [1e-12, 1e-3, 0.3, 0.7, 0.99, 1e4])
@pytest.mark.parametrize("family", FAMILIES)
def test_moments_agree_with_high_precision(family, scv, mean):
    if family is qc.Normal and scv > 1:
        with pytest.raises(qc.ModelError, match="use gamma or lognormal"):
            family(mean=mean, scv=scv)
        return
    law = family(mean=mean, scv=scv)
    with mpmath.workdps(60):
        m1, m2, m3, m30 = (exact_moment(law, k) for k in (1, 2, 3, 30))
        skewness = (m3 - 3 * m1 * m2 + 2 * m1**3) / (m2 - m1**2) ** 1.5
        assert_allclose([float(m1), float(m2 / m1**2 - 1)], [mean, scv], rtol=1e-8)
    assert_allclose([law.moment(3), law.moment(30)], [float(m3), float(m30)], rtol=1e-10)
    assert_allclose(law.skewness, float(skewness), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("scv", [1e-3, 0.5, 0.99, 50])
@pytest.mark.parametrize("family", FAMILIES)
def test_distributions_agree_with_scipy(family, scv):
    law = family(mean=3, scv=min(scv, 0.9) if family is qc.Normal else scv)
    levels = np.array([1e-3, 0.3, 0.5, 0.99, 1 - 1e-6])
    x = reference(law).ppf(levels)
    assert_allclose(law.quantile(levels), x, rtol=1e-7)
    assert_allclose(law.cdf(x), levels, rtol=1e-8)
    assert_allclose(law.pdf(x), reference(law).pdf(x), rtol=1e-8)


@pytest.mark.parametrize("law", LAWS, ids=kind)
def test_density_distribution_moments_and_samples_agree(law):
    nodes, weights = np.polynomial.legendre.leggauss(400)
    low, high = law.quantile([1e-12, 0.9])
    mass = weights @ law.pdf((high + low + (high - low) * nodes) / 2) * (high - low) / 2
    assert mass == pytest.approx(0.9, rel=1e-7)
    times = law.sample(50_000, 1)
    assert scipy.stats.kstest(times, law.cdf).pvalue > 1e-3
    assert_allclose([times.mean(), np.mean(times**2)], [law.mean, law.moment(2)], rtol=0.04)
    central = law.moment(3) - 3 * law.mean * law.variance - law.mean**3
    assert law.skewness == pytest.approx(central / law.variance**1.5, abs=1e-9)


@pytest.mark.parametrize("law", LAWS, ids=kind)
def test_independent_times_have_no_correlation(law):
    assert law.autocorrelation([0, 1, 10**12]).tolist() == [1, 0, 0]
    assert law.joint_moment(1, 2, 3) == pytest.approx(law.mean * law.moment(2))
    assert (law.index_of_dispersion(), law.power_spectrum(1)) == (law.scv, law.variance)


def test_a_constant():
    law = qc.Deterministic(2)
    assert (law.scv, law.skewness, law.moment(3), law.quantile(0.3)) == (0, 0, 8, 2)
    assert law.cdf([1.99, 2]).tolist() == [0, 1]
    assert_allclose(law.index_of_dispersion([1, 2, 5]), [0.5, 0, 0.1])
    with pytest.raises(qc.UnsupportedError, match="no density"):
        law.pdf(2)


@pytest.mark.parametrize("process", EVERY_KIND, ids=kind)
def test_a_process_is_immutable_and_survives_copies(process):
    for other in (
        pickle.loads(pickle.dumps(process)),
        copy.deepcopy(process),
        process_from_dict(process.to_dict()),
    ):
        assert (other, hash(other), other.moment(3)) == (process, hash(process), process.moment(3))
        public = [value for name, value in vars(other).items() if not name.startswith("_")]
        assert not any(isinstance(x, np.ndarray) and x.flags.writeable for x in public)
        with pytest.raises(AttributeError, match="cannot be changed"):
            other.mean = 1
        with pytest.raises(AttributeError, match="cannot be changed"):
            del other.mean
    assert EVERY_KIND.count(process) == 1


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("process", EVERY_KIND[:-2], ids=kind)
def test_scaling_changes_the_clock_only(process, factor):
    scaled = process.scaled(mean=process.mean * factor)
    assert_allclose(
        [scaled.scv, scaled.skewness, scaled.autocorrelation(1), scaled.index_of_dispersion()],
        [process.scv, process.skewness, process.autocorrelation(1), process.index_of_dispersion()],
        atol=1e-12,
    )
    assert_allclose(scaled.quantile(0.7), factor * process.quantile(0.7), rtol=1e-10)
    assert scaled.moment(100) == (math.inf if factor > 1 or process.moment(100) == math.inf else 0)


@pytest.mark.parametrize("process", EVERY_KIND, ids=kind)
def test_arguments_keep_their_shape_and_may_be_extreme(process):
    assert process.cdf([[-1, 1e308], [-1e308, 1e30]]).tolist() == [[0, 1], [0, 1]]
    assert isinstance(process.cdf(np.float32(1)), float)
    for method in (process.cdf, process.quantile, process.autocorrelation, process.power_spectrum):
        assert method([]).shape == (0,)
    if process.scv:
        assert_allclose(process.pdf([-1, 1e308]), 0, atol=1e-300)
    if not isinstance(process, qc.MEP):
        assert process.sample(0).shape == (0,)
        assert process.sample(9, 5).tolist() == process.sample(9, np.random.default_rng(5)).tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qc.Exponential(), "either rate or mean"),
        (lambda: qc.Exponential(1, mean=1), "not both"),
        (lambda: qc.Exponential(1e-70), "between"),
        (lambda: qc.Exponential("1"), "must be a number"),
        (lambda: qc.Erlang(2.5, mean=1), "whole number"),
        (lambda: qc.Erlang(10**7, mean=1), "limit"),
        (lambda: qc.Erlang(10**6, mean=1).T, "limit"),
        (lambda: qc.Uniform(2, 2), "must exceed low"),
        (lambda: qc.Deterministic(0), "positive"),
        (lambda: qc.Gamma(mean=1, scv=math.nan), "finite"),
        (lambda: qc.Weibull(mean=1, scv=1e13), "between"),
        (lambda: qc.HypoExponential([1, 0]), "positive"),
        (lambda: qc.HyperExponential([0.5, 0.4], [1, 2]), "sums to 0.9"),
        (lambda: qc.HyperExponential([0.5, 0.5], [1]), "2 probabilities for 1 rates"),
        (lambda: LAWS[0].moment(-1), "at least 0"),
        (lambda: LAWS[0].quantile([0.5, 1]), r"p\[1\] is 1"),
        (lambda: LAWS[0].cdf(math.nan), "finite"),
        (lambda: LAWS[0].autocorrelation(1.5), "whole number"),
        (lambda: LAWS[0].sample(10**10), "limit"),
        (lambda: LAWS[0].sample(1, -1), "seed"),
        (lambda: LAWS[1].index_of_dispersion(0), "positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        call()
