import json
import pickle

import pytest

import qcore as qc
from tests.simulation.models import POISSON, model

FEEDBACK = qc.example("feedback")
SHORT = {"completions": 50_000, "seed": 1}


def test_methods_stand_beside_the_same_simulation():
    comparison = qc.compare(FEEDBACK, ["fifiqueues", "mva"], **SHORT)
    simulated, solved = qc.simulate(FEEDBACK, **SHORT), qc.solve(FEEDBACK, "fifiqueues")
    assert comparison.simulation.to_dict() == simulated.to_dict()
    error = comparison.relative_errors("fifiqueues")["network"]["mean_jobs"]
    assert error == solved.network.mean_jobs / simulated.network.mean_jobs - 1
    assert comparison.seconds.keys() == {"simulation", "fifiqueues"}
    assert "mva cannot take this model" in comparison.failures["mva"]
    assert f"{error:+.1%}" in repr(comparison)
    assert len(comparison.to_pandas()) == 3 * 8 + 4
    assert pickle.loads(pickle.dumps(comparison)).to_dict() == comparison.to_dict()


def test_the_default_is_auto_and_the_classical_methods_that_apply():
    comparison = qc.compare(FEEDBACK, **SHORT)
    assert {"auto", "fifiqueues"} <= comparison.results.keys()
    assert not comparison.failures


def test_an_unseen_loss_has_no_relative_error_and_names_stay_text():
    network = model(**{"<b>": {"arrivals": POISSON, "service": {"rate": 9}, "capacity": 30}})
    comparison = qc.compare(network, "fifiqueues", **SHORT)
    assert comparison.relative_errors("fifiqueues")["stations"]["<b>"]["loss_probability"] is None
    json.dumps(comparison.to_dict(), allow_nan=False)
    assert "&lt;b&gt;" in comparison._repr_html_()


def test_a_large_network_shows_the_stations_that_differ_most():
    comparison = qc.compare(qc.example("generated", stations=30), "fifiqueues", **SHORT)
    assert "20 of 30 stations" in repr(comparison)


@pytest.mark.parametrize(
    ("methods", "message"), [("qma", "did you mean 'qna'"), ([], "at least one")]
)
def test_bad_methods_are_refused_before_simulating(methods, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.compare(FEEDBACK, methods, completions=10**11)
