import json

import numpy as np
import pytest

import qcore as qc
from qcore.cli.main import main

GAPS = qc.HyperExponential([0.8, 0.2], [5, 0.2]).sample(5_000, rng=1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("gaps.txt", GAPS)
    return tmp_path


def test_with_no_options_it_shows_data_against_fit(capsys):
    assert main(["fit", "gaps.txt"]) == 0
    text = capsys.readouterr().out
    assert "hyperexponential with 2 phases" in text
    for statistic in ("scv", "quantile 0.99", "autocorrelation at lag 1"):
        assert statistic in text


@pytest.mark.parametrize("model", ["hyperexponential", "hyper-erlang", "map", "time-scales"])
def test_each_model_as_json(model, capsys):
    assert main(["fit", "gaps.txt", "--model", model, "--phases", "3", "--format", "json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["model"] == model
    rows = {row["statistic"]: row for row in data["statistics"]}
    assert rows["mean"]["fit"] == pytest.approx(GAPS.mean())
    assert rows["scv"]["data"] == pytest.approx(GAPS.var() / GAPS.mean() ** 2)
    assert rows["scv"]["fit"] == pytest.approx(rows["scv"]["data"], rel=0.15)


@pytest.mark.parametrize("flag", ["--save", "--output"])
def test_the_saved_process_serves_in_a_model(flag, folder):
    assert main(["fit", "gaps.txt", flag, "fit.toml"]) == 0
    (folder / "model.toml").write_text(
        '[stations.a]\narrivals = { type = "file", path = "fit.toml" }\nservice = { rate = 5 }\n'
    )
    assert qc.solve(qc.load("model.toml")).stations["a"].throughput == pytest.approx(
        1 / GAPS.mean()
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing.txt"], "missing.txt"),
        (["gaps.txt", "--model", "hypererlang"], "did you mean 'hyper-erlang'"),
        (["gaps.txt", "--phases", "0"], "--phases must be at least 1"),
        (["gaps.txt", "--phases", "100000"], "the limit is"),
        (["gaps.txt", "--save", "gaps.txt"], "the trace itself"),
    ],
)
def test_mistakes_get_a_message(words, message, capsys):
    assert main(["fit", *words]) == 2
    assert message in capsys.readouterr().err
    assert np.loadtxt("gaps.txt") == pytest.approx(GAPS)
