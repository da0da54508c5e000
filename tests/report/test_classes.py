"""Results by class, as users meet them, with awkward names and parts that no job reaches."""

import csv
import io
import json
import pickle

import pytest
from matplotlib.figure import Figure

import qcore as qc
from qcore.cli.main import main

approx = pytest.approx
ODD = "a.b $x^$ <i>"
SHORT = {"completions": 20_000, "seed": 1}
# Three jobs go round two equal queues, so 3 / 4 pass in a unit of time, each class's by its size.
FLOWS = {ODD: 0.5, "classes": 0.25, "none": 0.0}
MIXED = """
[classes.interactive]
priority = 1
[classes.video]
arrivals = { rate = 2, scv = 4 }
path = ["edge", "trunk", "port3"]
[classes.reports]
population = 5
reference = "cpu"
[stations]
disk = { service = { mean = 0.3 }, routes = { cpu = 1 } }
edge.service.mean = 0.2
trunk.service.mean = 0.1
port3 = { service = { mean = 0.2 }, capacity = 5 }
[stations.cpu]
service = { mean = 1 }
routes = { disk = 0.8 }
discipline = "priority"
classes.reports.routes.disk = 1
[stations.cpu.classes.interactive]
arrivals = { rate = 0.3 }
service = { mean = 0.2 }
becomes = { video = 0.1 }
"""


def ring(**keys):
    network = qc.Network()
    network.add_class(ODD, population=2, reference="network")
    network.add_class("classes", population=1, reference="classes")
    network.add_class("none")
    network.add_station("idle", service={"mean": 1})
    network.add_station("network", service={"mean": 1}, routes={"classes": 1}, **keys)
    network.add_station("classes", service={"mean": 1}, routes={"network": 1})
    return network


@pytest.fixture(scope="module", params=["simulation", "exact", "mva", "marie"])
def result(request):
    method = request.param
    return qc.simulate(ring(), **SHORT) if method == "simulation" else qc.solve(ring(), method)


def test_tables(result):
    assert result.to_pandas("class").throughput.to_dict() == approx(FLOWS, rel=0.05)
    jobs = result.to_pandas("station-class").mean_jobs.to_dict()
    expected = {(s, c): 2 * FLOWS[c] for s in ("network", "classes") for c in (ODD, "classes")}
    assert jobs == approx(expected, rel=0.05)
    assert str(result).count(ODD) == 3
    assert result._repr_html_().count("&lt;i&gt;") == 3


def test_what_no_job_reaches_is_named(result):
    assert {"class 'none': no job has it", "station 'idle': no job reaches it"} <= {
        *result.warnings
    }
    assert result.classes["none"].response_quantile(0.9) == 0
    assert not result.stations["idle"].classes


def test_a_pickle_keeps_classes_intervals_and_quantiles(result):
    copy = pickle.loads(pickle.dumps(result))
    assert json.loads(json.dumps(copy.to_dict(), allow_nan=False)) == result.to_dict()
    assert (
        copy.low.classes[ODD].throughput - 1e-9 <= 0.5 <= copy.high.classes[ODD].throughput + 1e-9
    )
    before, after = (x.stations["network"].classes[ODD] for x in (result, copy))
    assert after.wait_quantile(0.9) == before.wait_quantile(0.9) > 0


def test_plots(result):
    bars = qc.plot.classes(result, "throughput", ax=Figure().add_subplot()).patches
    assert [bar.get_width() for bar in bars] == approx([*FLOWS.values()], rel=0.05)
    for name, flow in FLOWS.items():
        ax = qc.plot.network(ring(), result, job_class=name, ax=Figure().add_subplot())
        assert [*ax.collections[0].get_array()] == approx([0, flow, flow], rel=0.05)


def test_the_command_line(result, tmp_path, capsys):
    qc.save(ring(), model := str(tmp_path / "ring.toml"))
    command = ["solve", model, "--method", result.method]
    if result.method == "simulation":
        command = ["simulate", model, "--completions", "2e4", "--seed", "1"]

    def output(*flags):
        assert main([*command, "--quantile", "0.9", *flags]) == 0
        return capsys.readouterr().out

    data, key = json.loads(output("--format", "json")), "response_quantile(0.9)"
    rows = csv.DictReader(io.StringIO(output("--format", "csv", "--by", "class")))
    assert {r["class"]: float(r[key]) for r in rows} == {
        c: own[key] for c, own in data["classes"].items()
    }
    row = next(csv.DictReader(io.StringIO(output("--format", "csv", "--by", "station-class"))))
    assert float(row[key]) == result.stations["network"].classes[ODD].response_quantile(0.9)
    assert output().count(key) == 4


def test_sweeps(result):
    options = SHORT if result.method == "simulation" else {}
    vary, measures = {f"classes.{ODD}.population": [1, 3]}, ["classes.*.throughput"]
    table = qc.sweep(ring(), vary, measures=measures, method=result.method, **options)
    assert table[f"classes.{ODD}.throughput"] == approx([1 / 3, 3 / 5], rel=0.06)
    assert "classes.none.throughput" not in table.to_pandas()


def test_a_comparison():
    frame = qc.compare(ring(), "all", **SHORT).to_pandas()
    assert {"exact", "mva", "marie"} <= {*frame.method}
    own = frame[(frame["class"] == ODD) & frame.station.isna() & (frame.measure == "throughput")]
    assert [*own.value] == approx([0.5] * frame.method.nunique(), rel=0.02)


def test_targets_pass_over_a_class_in_which_no_job_starts():
    assert qc.size(ring(), "network.servers", "classes.*.throughput>=0.26").value == 2
    with pytest.raises(qc.ModelError, match="no job enters or starts in class 'none'"):
        qc.size(ring(), "network.servers", "classes.none.mean_response<=1")


@pytest.mark.parametrize("method", ["mva", "marie"])
def test_a_job_that_is_slowed_later_is_not_said_to_have_had_no_wait(method):
    stations = qc.solve(ring(discipline="ps"), method).stations
    assert stations["classes"].wait_probability == approx(2 / 3, rel=0.05)
    with pytest.raises(qc.UnsupportedError, match="processor sharing"):
        _ = stations["network"].wait_probability


def test_flows_priorities_and_a_population_together(tmp_path, capsys):
    (model := tmp_path / "mixed.toml").write_text(MIXED)
    flags = ["--precision", "0.2", "--seed", "1", "--plot", str(tmp_path / "mixed.svg")]
    assert main(["solve", str(model), "--format", "json", *flags]) == 0
    classes = json.loads(capsys.readouterr().out)["classes"]
    offered = {c: own["throughput"] / (1 - own["loss_probability"]) for c, own in classes.items()}
    assert (offered["interactive"], offered["video"]) == approx((0.3, 2), rel=0.1)
    assert classes["reports"]["mean_jobs"] == approx(5)
    assert "mean_response from end to end" in (tmp_path / "mixed.svg").read_text()
