"""Criteria, scores, rankings, and how fits and networks are shown."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import qcore as qc
from qcore.cli.main import main
from qcore.fit.samples import prepare

HUMP = qc.Lognormal(mean=1, scv=1).sample(20_000, rng=1)
BURSTY = qc.MAP([[-3.1, 0.1], [0.02, -0.42]], [[2.9, 0.1], [0.0, 0.4]])
GAPS, MORE_GAPS = BURSTY.sample(5_000, rng=1), BURSTY.sample(5_000, rng=2)
SCRIPT = "<script>alert(1)</script>"


def test_criteria_of_an_exponential_fit():
    fit = qc.fit.hyperexponential(HUMP, 1)
    likelihood = stats.expon(scale=HUMP.mean()).logpdf(HUMP).sum()
    assert (fit.samples, fit.parameters) == (20_000, 1)
    assert fit.aic == pytest.approx(2 - 2 * likelihood)
    assert fit.bic == pytest.approx(np.log(20_000) - 2 * likelihood)
    assert fit.to_dict()["bic"] == fit.bic
    assert fit.score([1e6]) == pytest.approx(stats.expon(scale=HUMP.mean()).logpdf(1e6))


@pytest.mark.parametrize(
    ("fitter", "parameters"),
    [
        (lambda values: qc.fit.hyperexponential(values, 3), 5),
        (lambda values: qc.fit.hyper_erlang(values, orders=[1, 3]), 3),
        (lambda values: qc.fit.coxian(values, 4), 7),
        (lambda values: qc.fit.markovian_arrivals(values, 2), 4),
        (lambda values: qc.fit.time_scales(values, 2), 4),
    ],
)
@pytest.mark.parametrize("values", [GAPS, np.diff(np.floor(np.cumsum(GAPS) * 8))], ids=len)
def test_the_score_of_its_own_values_is_a_fits_likelihood(fitter, parameters, values):
    fit = fitter(values)
    assert (fit.samples, fit.parameters) == (len(values), parameters)
    assert fit.score(values) == pytest.approx(fit.mean_log_likelihood, abs=1e-6)


def test_the_score_of_a_map_depends_on_the_order():
    fit = qc.fit.markovian_arrivals(GAPS, 2)
    assert fit.score(MORE_GAPS) > fit.score(np.random.default_rng(1).permutation(MORE_GAPS)) + 0.1


def test_a_constant_has_no_likelihood():
    fit = qc.fit.automatic([2.0] * 9)
    assert (fit.samples, fit.aic, fit.bic) == (9, None, None)
    assert "constant" in fit._repr_html_()
    with pytest.raises(qc.UnsupportedError, match="no density"):
        fit.score([2.0])


def test_a_fit_of_the_first_release_scores_but_has_no_criteria():
    with zipfile.ZipFile(Path(__file__).parents[1] / "data/releases/1.0/pickles.zip") as archive:
        fit = pickle.loads(archive.read("fit markovian_arrivals/fresh"))
    assert (fit.samples, fit.parameters, fit.aic, fit.bic) == (None,) * 4
    values = np.random.default_rng(1).lognormal(0, 1.2, 400)
    assert fit.score(values) == pytest.approx(fit.mean_log_likelihood)
    assert "model: map" in fit._repr_html_()


def test_automatic_takes_a_coxian_law_for_a_hump_with_a_tail():
    fit = qc.fit.automatic(HUMP)
    assert (fit.model, fit.warnings) == ("coxian", ())


@pytest.mark.parametrize(
    ("values", "phases", "fault"),
    [
        (100 + qc.Exponential(1).sample(2_000, rng=1), None, "distribution function"),
        (qc.Lognormal(mean=1, scv=30).sample(200, rng=3), 1, "distribution function"),
        (np.append(qc.Exponential(1).sample(5_000, rng=1), 200), 1, "SCV"),
    ],
)
def test_automatic_warns_of_a_poor_fit(values, phases, fault):
    (warning,) = qc.fit.automatic(values, phases).warnings
    assert "poor" in warning
    assert fault in warning


@pytest.mark.parametrize("values", [HUMP[:30], np.ceil(qc.Erlang(6, mean=7).sample(5_000, rng=1))])
def test_few_or_rounded_values_do_not_make_a_fit_poor(values):
    assert qc.fit.automatic(values, 8).warnings == ()


def test_the_distance_is_kolmogorovs():
    law = qc.Erlang(2, mean=1)
    exact = stats.kstest(HUMP, law.cdf).statistic
    assert exact - 0.002 < prepare(HUMP).distance(law) <= exact


def test_a_ranking_is_ordered_by_its_criterion():
    ranking = qc.fit.rank(GAPS, 2)
    assert ranking.best.model in ("map", "time-scales")
    assert len(ranking.fits) == 5
    assert [row["bic"] for row in ranking.rows] == sorted(fit.bic for fit in ranking.fits)
    assert "time-scales model whatever its rank" in repr(ranking)
    assert f"<td>{ranking.best.bic:.1f}</td>" in ranking._repr_html_()
    assert ranking.to_pandas().loc["coxian", "parameters"] == 3
    tested = qc.fit.rank(GAPS, 2, held_out=MORE_GAPS)
    scores = [fit.score(MORE_GAPS) for fit in tested.fits]
    assert [row["score"] for row in tested.rows] == scores == sorted(scores, reverse=True)


def test_the_command_fits_a_coxian_law_and_ranks(tmp_path, capsys):
    data, saved, picture = (str(tmp_path / name) for name in ("x.txt", "best.toml", "fit.png"))
    np.savetxt(data, HUMP)
    assert main(["fit", data, "--model", "coxian", "--phases", "3"]) == 0
    assert f"BIC: {qc.fit.coxian(HUMP, 3).bic:.1f}" in capsys.readouterr().out
    flags = ["--phases", "4", "--format", "json", "--save", saved, "--plot", picture]
    assert main(["fit", data, "--rank", *flags]) == 0
    rows = json.loads(capsys.readouterr().out)["ranking"]
    assert [row["model"] for row in rows] == ["coxian", "hyper-erlang", "hyperexponential"]
    assert qc.load_process(saved).to_dict() == rows[0]["process"]
    assert main(["fit", data, "--rank", "--model", "map"]) != 0
    assert "--rank" in capsys.readouterr().err


def test_a_qq_plot_sets_sorted_values_against_quantiles():
    from matplotlib.figure import Figure

    law = stats.lognorm(0.8)
    ax = qc.plot.qq(HUMP[:40], {"$x": law}, ax=Figure().add_subplot())
    assert ax.lines[0].get_ydata() == pytest.approx(np.sort(HUMP[:40]))
    assert ax.lines[0].get_xdata() == pytest.approx(law.ppf((np.arange(40) + 0.5) / 40))
    with pytest.raises(qc.ModelError, match="must be samples"):
        qc.plot.qq(law, law)


def test_users_text_stays_text_in_a_notebook():
    network = qc.Network(SCRIPT)
    assert "0 stations" in network._repr_html_()
    network.add_station(
        SCRIPT, service=lambda rng: 1.0, routes={SCRIPT + "2": 1}, when_full="block"
    )
    fit = qc.fit.coxian(qc.Trace(HUMP, notes=[SCRIPT]), 2)
    ranking = qc.fit.rank(qc.Trace(HUMP, notes=[SCRIPT]), 1)
    for page, copies in ((network, 3), (fit, 1), (ranking, 1)):
        assert "<script" not in page._repr_html_()
        assert page._repr_html_().count("&lt;script&gt;") == copies
    assert "<td>block</td>" in network._repr_html_()


def test_a_large_network_is_cut_short_in_a_notebook():
    page = qc.example("generated", stations=200, seed=1)._repr_html_()
    assert page.count("<tr>") == 51
    assert "150 more" in page
