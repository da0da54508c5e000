"""SciPy's distributions as laws, and laws as SciPy's distributions."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import qcore as qc
from qcore.fit.stand_in import stand_in
from qcore.network.process_schema import as_process

HISTOGRAM = stats.rv_histogram(([3, 0, 1], [0.0, 1, 2, 3]), density=False)
SHIFTED = stats.lognorm(0.7, loc=0.2, scale=0.5)
OTHERS = {
    "shifted": SHIFTED,
    "bounded": stats.beta(0.5, 0.6, scale=2),
    "triangular": stats.triang(0.3, 0.1, 1.5),
    "narrow": stats.beta(1e4, 1e4),
    "power tail": stats.fisk(c=5),
    "cut": stats.truncnorm(-1 / 0.7, math.inf, 1, 0.7),
    "histogram": HISTOGRAM(),
}
OWN = [
    (stats.expon(scale=2), qc.Exponential),
    (stats.gamma(3, scale=2), qc.Erlang),
    (stats.gamma(a=0.4), qc.Gamma),
    (stats.chi2(3), qc.Gamma),
    (stats.lognorm(0.8, 0, 3), qc.Lognormal),
    (stats.weibull_min(0.7), qc.Weibull),
    (stats.pareto(3.5, scale=2), qc.Pareto),
    (stats.uniform(1, 2), qc.Uniform),
]


def queue(service, load=0.6, **keys):
    network = qc.Network()
    network.add_station("a", arrivals={"rate": load / service.mean()}, service=service, **keys)
    return network


def pollaczek_khinchine(frozen, load=0.6):
    return load + load**2 * (1 + frozen.var() / frozen.mean() ** 2) / (2 * (1 - load))


@pytest.mark.parametrize(("frozen", "kind"), OWN)
def test_a_family_of_our_own_becomes_that_law(frozen, kind, tmp_path):
    law, levels = as_process(frozen), [0.01, 0.5, 0.999]
    assert type(law) is kind
    assert law.quantile(levels) == pytest.approx(frozen.ppf(levels))
    assert law.to_scipy().ppf(levels) == pytest.approx(frozen.ppf(levels))
    assert queue(frozen).to_dict()["version"] == 1
    qc.save(queue(frozen), tmp_path / "model.jsimg")
    assert qc.load(tmp_path / "model.jsimg").stations["a"].service.scv == pytest.approx(law.scv)


@pytest.mark.parametrize("frozen", OTHERS.values(), ids=OTHERS)
def test_the_cells_that_are_sampled_have_the_law(frozen):
    law = as_process(frozen)
    edges, masses = (np.array(part) for part in law.unit_recipe[1:3])
    middles = (edges[1:] + edges[:-1]) / 2 * law.scale
    assert np.abs(np.cumsum(masses) - masses / 2 - frozen.cdf(middles)).max() < 2e-7
    assert masses @ middles == pytest.approx(frozen.mean(), rel=1e-6)
    assert masses @ middles**2 == pytest.approx(law.moment(2), rel=1e-5)
    assert stats.kstest(law.sample(20_000, rng=1), frozen.cdf).pvalue > 0.001


@pytest.mark.parametrize("name", [name for name in OTHERS if name != "narrow"])
def test_every_engine_gives_pollaczek_khinchine(name):
    frozen = OTHERS[name]
    jobs = pollaczek_khinchine(frozen)
    assert qc.solve_queue(stats.expon(scale=frozen.mean() / 0.6), frozen).mean_jobs == (
        pytest.approx(jobs)
    )
    network = pickle.loads(pickle.dumps(queue(frozen)))
    assert qc.solve(network).stations["a"].mean_jobs == pytest.approx(jobs, rel=1e-4)
    run = qc.simulate(network, completions=400_000, seed=1, workers=1)
    assert run.stations["a"].mean_jobs == pytest.approx(jobs, rel=0.02)


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize("name", ["shifted", "cut"])
def test_a_model_file_holds_it(name, suffix, tmp_path):
    network, file = queue(OTHERS[name]), tmp_path / f"model.{suffix}"
    qc.save(network, file)
    assert qc.load(file) == network == pickle.loads(pickle.dumps(network))
    assert network.to_dict()["version"] == 2
    qc.save(OTHERS[name], file)
    assert qc.load_process(file) == network.stations["a"].service


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    with pytest.raises(qc.UnsupportedError, match="named families"):
        qc.save(queue(HISTOGRAM()), tmp_path / "model.toml")
    with pytest.raises(qc.UnsupportedError, match=r"lognorm\(s=0.7, loc=0.2"):
        qc.save(queue(SHIFTED), tmp_path / "model.jsimg")
    assert not list(tmp_path.iterdir())


def test_a_sweep_varies_its_speed_and_its_own_parameters():
    rows = qc.sweep(queue(SHIFTED), {"a.service.s": [0.5], "a.service.mean": [SHIFTED.mean()]})
    expected = pollaczek_khinchine(stats.lognorm(0.5, loc=0.2, scale=0.5))
    assert rows.to_pandas()["a.mean_jobs"].tolist() == pytest.approx([expected], rel=1e-4)


def test_laws_that_differ_in_their_clocks_share_a_fit():
    slow = as_process(SHIFTED)
    assert slow.scaled(mean=0.1).unit == slow.unit
    assert stand_in(slow.scaled(mean=0.1))[0].mean == pytest.approx(0.1)


def test_fits_take_it():
    law = stats.lomax(3.5)
    assert qc.fit.feldmann_whitt(law).cdf(20.0) == pytest.approx(law.cdf(20), abs=1e-5)
    assert qc.fit.joint_moments(SHIFTED, 2).process.variance == pytest.approx(SHIFTED.var())
    assert qc.merge(stats.expon(), stats.gamma(2)).rate == pytest.approx(1.5)
    with pytest.raises(qc.ModelError, match="must be samples"):
        qc.fit.coxian(law)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (stats.poisson(3), "poisson is a discrete"),
        (stats.norm(10, 1), "reaches down to -inf"),
        (stats.expon(loc=-0.5), "reaches down to -0.5"),
        (stats.pareto(1), "no finite mean"),
        (stats.halfcauchy(), "no finite mean"),
        (stats.invweibull(0.4), "no finite mean"),
        (stats.gamma(-1), "does not accept"),
        (stats.gamma([1, 2]), "a of gamma must be a number"),
        (stats.expon(scale=0), "scale of expon must be positive"),
        (stats.gamma, "give it its parameters"),
        ({"type": "scipy", "name": "lognorn"}, "did you mean 'lognorm'"),
        ({"type": "scipy", "name": "kstest"}, "unknown SciPy distribution"),
        ({"type": "scipy", "name": "geom", "p": 0.5}, "discrete"),
        ({"type": "scipy", "name": "fisk"}, "needs the key 'c'"),
        ({"type": "scipy", "name": "fisk", "c": 3, "mean": 1}, "no parameter 'mean'"),
    ],
)
def test_what_is_no_law_of_times_is_refused(value, message):
    with pytest.raises(qc.ModelError, match=f"station 'a'.*{message}"):
        qc.Network().add_station("a", service=value)


@pytest.mark.parametrize("frozen", [stats.pareto(1.8), stats.invweibull(1.8)])
def test_an_infinite_variance_is_only_simulated(frozen):
    network = queue(frozen, capacity=1)
    for analyse in (lambda: qc.solve(network), lambda: qc.solve_queue(qc.Exponential(0.1), frozen)):
        with pytest.raises(qc.UnsupportedError, match="infinite variance"):
            analyse()
    with pytest.warns(qc.QcoreWarning, match="variance is infinite"):
        run = qc.simulate(network, completions=300_000, seed=1, workers=1)
    assert run.stations["a"].loss_probability == pytest.approx(0.6 / 1.6, rel=0.03)


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")
def test_scipys_random_variables_are_laws_too():
    law = as_process(stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)]))
    assert (law.mean, law.variance) == pytest.approx((1.5, 1 + 1 / 12))
    assert stats.kstest(law.sample(5_000, rng=1), law.cdf).pvalue > 0.001
    with pytest.raises(qc.ModelError, match="cannot be negative"):
        as_process(stats.Normal())


@pytest.mark.parametrize(
    "process",
    [
        qc.HyperExponential([0.9, 0.1], [5, 0.5]),
        qc.PhaseType([0.7, 0.3], [[-3, 2], [1, -2]]),
        qc.Normal(mean=1, scv=0.5),
        qc.MMPP([[-9, 9], [9, -9]], [1, 3]),
        as_process(SHIFTED),
    ],
    ids=repr,
)
def test_scipys_tools_work_on_a_law(process):
    frozen, values = pickle.loads(pickle.dumps(process.to_scipy())), process.sample(5_000, rng=1)
    assert stats.kstest(values, frozen.cdf).pvalue > 0.001
    assert stats.kstest(values * 1.2, frozen.cdf).pvalue < 0.001
    assert stats.kstest(frozen.rvs(5_000, random_state=1), process.cdf).pvalue > 0.001
    assert stats.probplot(values, dist=frozen)[1][2] > 0.99
    assert frozen.stats("mvs") == pytest.approx((process.mean, process.variance, process.skewness))
    assert frozen.expect(lambda x: x) == pytest.approx(process.mean, rel=1e-6)
    assert frozen.cdf([-1, math.inf]).tolist() == [0, 1]
    assert as_process(frozen).scv == pytest.approx(process.scv)


@pytest.mark.parametrize("process", [qc.Deterministic(1), qc.Trace([1, 2])], ids=repr)
def test_a_law_without_a_density_makes_no_distribution(process):
    with pytest.raises(qc.UnsupportedError, match="no density"):
        process.to_scipy()
