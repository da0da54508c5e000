import json

import numpy as np
import pytest

import qcore as qc
from qcore.cli.main import main
from tests.io.test_trace_faults import DATA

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
        (["g*.txt", "--output", "gaps.txt"], "the trace itself"),
        (["gaps.txt", "--where", "metric"], "NAME=VALUE"),
    ],
)
def test_mistakes_get_a_message(words, message, capsys):
    assert main(["fit", *words]) == 2
    assert message in capsys.readouterr().err
    assert np.loadtxt("gaps.txt") == pytest.approx(GAPS)


def test_it_shows_how_it_read_the_first_rows_and_the_span(capsys):
    assert main(["fit", str(DATA / "short_dates_header.csv")]) == 0
    text = capsys.readouterr().out
    assert "9.3.24 8:00    2024-03-09 08:00:00" in text
    assert "(11.1 days), from 2024-03-09 08:00:00 to 2024-03-20 09:17:00" in text


@pytest.mark.parametrize(
    ("words", "model", "mean"),
    [
        ("k6_points.jsonl --where metric=http_reqs --where type=Point", None, 1.950882),
        ("calls.xlsx --sheet 1 --column end --since start", "constant", 180),
        ("dash_bytes.log --ties batches", "batches", 256 / 39),
        ("locust_history.csv --kind counts", "counts", 1 / 400),
        ("start_end.csv calls.parquet --since start", "constant", 180),
    ],
)
def test_arguments_of_the_reader_are_flags(words, model, mean, folder, monkeypatch, capsys):
    monkeypatch.chdir(DATA)
    saved = str(folder / "fit.toml")
    assert main(["fit", *words.split(), "--save", saved, "--format", "json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["model"] == (model or data["model"])
    assert data["read"]["first_rows"]
    assert qc.load_process(saved).mean == pytest.approx(mean, rel=1e-6)
