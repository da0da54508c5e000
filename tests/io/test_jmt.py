import math

import pytest
from scipy import stats

import qcore as qc
from tests.io.jmt_models import (
    dependent,
    law,
    model,
    node,
    part,
    queue,
    router,
    section,
    source,
    value,
)
from tests.io.test_model_files import MODELS

pytestmark = pytest.mark.filterwarnings("ignore:.*JMT counts a blocked job")
SINGLE = "in>a,a>out"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="latin-1"):
        (tmp_path / "m.jsimw").write_bytes(text.encode(encoding))
        return qc.load(tmp_path / "m.jsimw")

    return load


def exported(network, folder):
    qc.save(network, folder / "out.jsimg")
    return qc.load(folder / "out.jsimg")


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_tandem_with_blocking(load, encoding):
    text = model(
        "in>café ,café >b,b>c,c>out",
        source(routes="RoundRobinStrategy"),
        queue("café ", size=5, servers=2),
        queue("b", size=3, rule="BAS blocking"),
        queue("c", kind="Delay", rule="BAS blocking", order="HeadStrategy"),
        '<blockingRegion name="r"><globalConstraint maxJobs="-1"/></blockingRegion>',
    )
    service = {"service": {"rate": 2}}
    assert load(text, encoding).to_dict()["stations"] == {
        "café ": service
        | {"arrivals": {"rate": 1}, "capacity": 5, "servers": 2, "routes": {"b": 1}},
        "b": service | {"capacity": 3, "when_full": "block", "routes": {"c": 1}},
        "c": service | {"servers": "infinite"},
    }


def moments(frozen):
    return frozen.mean(), frozen.var()


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (law("Erlang", 6, 3), (0.5, 3 / 36)),
        (law("HyperExp", 0.25, 1, 3), (0.5, 0.5 + 1.5 / 9 - 0.25)),
        (law("CoxianDistr", 2, 4, 0.25), (0.5 + 0.75 / 4, 0.25 + 1.5 / 16 - (0.75 / 4) ** 2)),
        (law("PhaseTypeDistr", [[1, 0]], [[-2, 2], [0, -2]]), (1, 0.5)),
        (law("MAPDistr", [[-2, 2], [0, -2]], [[0, 0], [2, 0]]), (1, 0.5)),
        (law("MMPP2Distr", 3, 0, 1, 2), (0.5, 0.25 * (1 + 2 * 3 * 1 / 3**2))),
        (law("DeterministicDistr", 0.3), (0.3, 0)),
        (law("Uniform", 1, 3), moments(stats.uniform(1, 2))),
        (law("GammaDistr", 4, 0.5), moments(stats.gamma(4, scale=0.5))),
        (law("Lognormal", -1, 0.8), moments(stats.lognorm(0.8, scale=math.exp(-1)))),
        (law("Normal", 1, 2), moments(stats.truncnorm(-0.5, math.inf, 1, 2))),
        (law("Pareto", 3, 0.5), moments(stats.pareto(3, scale=0.5))),
        (law("Weibull", 2, 0.7), moments(stats.weibull_min(0.7, scale=2))),
    ],
    ids=lambda case: case.split('"')[5] if isinstance(case, str) else "",
)
def test_law_there_and_back(load, time, expected, tmp_path):
    network = load(model(SINGLE, source(), queue("a", time)))
    for version in (network, exported(network, tmp_path)):
        service = version.stations["a"].service
        assert (service.mean, service.variance) == pytest.approx(expected, rel=1e-8)


def test_replayed_file_is_found_beside_the_model(load, tmp_path):
    (tmp_path / "gaps.txt").write_text("1\n2\n6\n")
    file = part("ReplayerPar", value("String", r"C:\Users\me\gaps.txt"))
    text = model(SINGLE, source(part("ServiceTimeStrategy", part("Replayer"), file)), queue("a"))
    assert load(text).stations["a"].arrivals.mean == 3


def test_routers_fold_into_probabilities(load):
    text = model(
        "in>a,in>b,a>r,r>b,r>s,s>r,s>out,b>out",
        source(routes={"a": 0.6, "b": 0.2}),
        queue("a"),
        queue("b"),
        router("r"),
        router("s", {"r": 0.5, "out": 0.5}),
    )
    a, b = load(text).stations.values()
    assert (a.arrivals.rate, b.arrivals.rate) == pytest.approx((0.75, 0.25))
    assert a.routes == pytest.approx({"b": 2 / 3})


@pytest.mark.parametrize(
    ("links", "nodes"),
    [
        ("in>a,in>b,a>out,b>out", [source(law("Erlang", 2, 2)), queue("a"), queue("b")]),
        (SINGLE, [source(), queue("a", size=2, rule="BAS blocking")]),
    ],
    ids=["split renewal stream", "blocked source"],
)
def test_source_stays_where_arrivals_cannot_stand_for_it(load, links, nodes):
    with pytest.warns(qc.QcoreWarning) as caught:
        entrance = load(model(links, *nodes)).stations["in"]
    assert "'in': it takes no time in JMT, and a negligible" in str(caught[-1].message)
    assert (entrance.arrivals.rate, sum(entrance.routes.values())) == (1, 1)
    assert entrance.service.mean <= 1e-6


def test_closed_model_starts_at_its_reference_station(load, tmp_path):
    closed = 'type="closed" customers="4" referenceSource="b"'
    nodes = queue("a", size=9, rule="waiting queue"), queue("b", kind="Delay"), queue("spare")
    network = load(model("a>b,b>a", *nodes, job_class=closed))
    for version in (network, exported(network, tmp_path)):
        assert (version.population, list(version.stations)) == (4, ["b", "a"])
        assert version.stations["b"].servers == math.inf


def test_processor_sharing_with_exponential_service(load):
    network = load(model(SINGLE, source(), queue("a", kind="PSServer", size=2)))
    assert network.stations["a"].discipline == "ps"
    result = qc.solve(network, "fifiqueues")
    assert result.stations["a"].loss_probability == pytest.approx(1 / 7)
    assert "solved as FCFS" in result.warnings[0]


def test_refusal_lists_everything_with_its_place(load):
    text = model(
        "in>a,a>b,a>c,b>d,c>e,d>f,f>out,e>out",
        source(),
        queue("a", order="RandStrategy", routes="FastestServiceRoutingStrategy"),
        queue("b", order="LCFSPRStrategy"),
        queue("c", dependent((1, "n!")), size=2, rule="retrial"),
        queue("d", law("Pareto", 1.5, 1)),
        queue("e", law("Burst")),
        node("f", section("Fork")),
        '<blockingRegion name="r"><globalConstraint maxJobs="5"/></blockingRegion>',
    )
    with pytest.raises(qc.UnsupportedError) as caught:
        load(text)
    assert isinstance(caught.value, qc.ModelError)
    expected = [
        "region 'r'",
        "'a': the discipline random-order",
        "'c': the rule 'retrial'",
    ]
    expected += ["'a': the routing Fastest", "'b': the discipline preemptive", "'c': the formula"]
    expected += ["'d': a Pareto", "'e': the distribution 'Burst'", "'f': a fork"]
    assert [words for words in expected if words not in str(caught.value)] == []


REFUSED = [
    ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
    ("<a>" * 1000, "nested"),
    ("<archive>\n<sim>", "line 2"),
    ("<model/>", "not a JSIM or JMVA model"),
    (model("in>a,a>z", source(), queue("a")), "'z', which is not a node"),
    (model(SINGLE, source(), queue("a"), queue("a")), "two nodes"),
    (model("in>a", source(), queue("a")), "'a': it has no outgoing"),
    (model("in>r,r>s,s>r", source(), router("r"), router("s")), "never leave"),
    (model(SINGLE, source(), queue("a", law("Exponential", "NaN"))), "'a'.*finite"),
    (model(SINGLE, source(), queue("a", law("Exponential", -1))), "'a', service.*positive"),
    (model(SINGLE, source(), queue("a", law("Erlang", 1, 0))), "'a'.*Erlang"),
    (model(SINGLE, source(), queue("a", part("DisabledServiceTimeStrategy"))), "disabled"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_invalid_file(load, text, message):
    with pytest.raises(qc.ModelError, match=message):
        load(text)


def test_export_keeps_the_network(tmp_path):
    network = qc.Network("a <b> & c")
    common = {"service": {"rate": 4}, "position": (1, 2)}
    network.add_station("Sink", arrivals={"rate": 1}, servers=2, capacity=5, **common)
    network.add_station('磁盘 "<1>"', capacity=2, when_full="block", **common)
    network.add_station("z", arrivals={"rate": 3}, servers="infinite", **common)
    network.add_route("Sink", '磁盘 "<1>"', 0.25)
    network.add_route("z", "z", 0.5)
    assert exported(network, tmp_path) == network


def test_export_lists_what_jmt_lacks(tmp_path):
    with pytest.raises(qc.UnsupportedError, match="(?s)'front' has overflow.*'batches': a BMAP"):
        qc.save(qc.load(MODELS / "open.toml"), tmp_path / "m.jsimg")
    assert not list(tmp_path.iterdir())
