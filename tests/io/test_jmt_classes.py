import warnings
from xml.etree import ElementTree

import pytest

import qcore as qc
from tests.io.jmt_models import (
    ByClass,
    buffer,
    dependent,
    law,
    model,
    node,
    parameter,
    part,
    queue,
    routing,
    section,
    source,
    switch,
    value,
)

EXP = {"rate": 1}
OTHER = '<userClass name="other" type="open" priority="3"/>'
BOTH = ByClass(jobs=law("Exponential", 1), other=law("Exponential", 0.5))
FIRST = ByClass(
    jobs=law("Exponential", 1), other=part("ServiceTimeStrategy", "<value>null</value>")
)
SERVED = ByClass(jobs=law("Exponential", 4), other=law("Exponential", 5))


@pytest.fixture
def load(tmp_path):
    def load(text, name="m.jsimg"):
        (tmp_path / name).write_text(text, encoding="latin-1")
        return qc.load(tmp_path / name)

    return load


def there_and_back(network, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qc.QcoreWarning)
        qc.save(network, path)
        return qc.load(path)


def jobs(network):
    stations = qc.solve(network).stations.items()
    found = {
        (name, c): x.mean_jobs for name, s in stations for c, x in (s.classes or {"": s}).items()
    }
    return {place: value for place, value in found.items() if value}


def test_classes_keep_their_own_routes_and_priorities(load):
    routes = ByClass(jobs={"a": 1}, other={"b": 1})
    order = ByClass(jobs="TailStrategyPriority", other="TailStrategyPriority")
    text = model(
        "in>a,in>b,a>b,b>out",
        OTHER,
        source(BOTH, routes),
        queue("a", SERVED),
        queue("b", SERVED, order=order),
    )
    network = load(text)
    assert network.classes["other"].priority == 3
    assert network.to_dict()["stations"] == {
        "a": {"service": {"rate": 4}, "routes": {"b": 1}, "classes": {"jobs": {"arrivals": EXP}}},
        "b": {
            "discipline": "priority",
            "classes": {
                "jobs": {"service": {"rate": 4}},
                "other": {"arrivals": {"rate": 0.5}, "service": {"rate": 5}},
            },
        },
    }


def test_a_class_switch_folds_into_its_sender(load):
    half = switch("s", ByClass(jobs={"jobs": 0.25, "other": 0.75}, other={"other": 1}))
    stations = [queue(name, SERVED, kind="PSServer") for name in "ab"]
    network = load(model("in>a,a>s,s>b,b>out", OTHER, source(FIRST), half, *stations))
    assert list(network.stations) == ["a", "b"]
    load_of = {"jobs": 0.25 / 4, "other": 0.75 / 5}
    expected = {("b", c): rho / (1 - sum(load_of.values())) for c, rho in load_of.items()}
    assert jobs(network) == pytest.approx({("a", "jobs"): 1 / 3, **expected})


def test_a_switch_on_one_way_only_stays_a_router(load):
    """The new class's routes would depend on the old one."""
    routes = ByClass(jobs={"s": 1}, other={"c": 1})
    stations = [
        queue("a", SERVED, kind="Delay", routes=routes),
        *(queue(n, SERVED, kind="Delay") for n in "bc"),
    ]
    turn = switch("s", ByClass(jobs={"other": 1}))
    network = load(model("in>a,a>s,a>c,s>b,b>out,c>out", OTHER, source(BOTH), turn, *stations))
    assert network.stations["a to b"].instant
    assert jobs(network) == pytest.approx(
        {("a", "jobs"): 1 / 4, ("a", "other"): 0.1, ("b", "other"): 1 / 5, ("c", "other"): 0.1}
    )


def power_of(k, memory="false"):
    return part("PowerOfKRoutingStrategy", value("Integer", k), value("Boolean", memory))


@pytest.mark.parametrize(
    ("strategy", "rule"),
    [
        ("RoundRobinStrategy", "round-robin"),
        ("ShortestQueueLengthRoutingStrategy", "shortest-queue"),
        (power_of(2), "power-of-two"),
        (power_of(5), "shortest-queue"),
    ],
    ids=["round robin", "shortest queue", "two of three", "five of three"],
)
def test_routing_rules(load, strategy, rule, tmp_path):
    network = load(
        model("in>a,in>b,in>out,a>out,b>out", source(routes=strategy), queue("a"), queue("b"))
    )
    for version in (network, there_and_back(network, tmp_path / "x.jsimg")):
        balancer = version.stations["in"]
        assert (balancer.instant, balancer.routing) == (True, rule)
        # The sink takes its turn.
        assert balancer.routes == pytest.approx(dict.fromkeys(["a", "b", "out"], 1 / 3))


def test_a_rule_for_one_class_gets_a_router(load):
    routes = ByClass(jobs="RoundRobinStrategy", other={"b": 1})
    stations = queue("a", SERVED, routes=routes), queue("b", SERVED), queue("c", SERVED)
    network = load(model("in>a,a>b,a>c,b>out,c>out", OTHER, source(BOTH), *stations))
    assert network.stations["a"].classes["other"].routes == {"b": 1}
    assert network.stations["a round-robin"].classes["jobs"].routes == {"b": 0.5, "c": 0.5}


def test_load_dependence_becomes_speeds(load):
    time = dependent((1, "2/n"), (3, "2^-1"))
    with pytest.warns(qc.QcoreWarning, match="when the service begins"):
        station = load(model("in>a,a>out", source(), queue("a", time))).stations["a"]
    assert (station.service.mean, station.speeds) == (2, (1, 2, 4))


@pytest.mark.parametrize("formula", ["__import__('os')", "n.real", "9**9**9", "1-n", "(" * 400])
def test_a_formula_is_never_run(load, formula):
    with pytest.raises(qc.UnsupportedError, match="the formula"):
        load(model("in>a,a>out", source(), queue("a", dependent((1, formula)))))


def impatient(strategy):
    waiting = buffer(-1, "drop", "TailStrategy", parameter("Impatience", strategy))
    server = section(
        "Server",
        value("Integer", 1, tag="parameter"),
        parameter("ServiceStrategy", law("Exponential", 2)),
    )
    return model("in>a,a>out", source(), node("a", waiting, server, routing("RandomStrategy")))


def test_reneging_and_balking(load):
    times = part("Erlang"), part("ErlangPar", value("Double", 4), value("Long", 2))
    assert load(impatient(part("Reneging", *times))).stations["a"].patience.mean == 0.5
    with pytest.raises(qc.UnsupportedError, match="'a': balking"):
        load(impatient(part("Balking", *times)))


def test_a_replayer_reads_every_value_of_a_line(load, tmp_path):
    (tmp_path / "gaps.txt").write_text("1 2 3\n4 10\n")
    file = part(
        "ServiceTimeStrategy", part("Replayer"), part("ReplayerPar", value("String", "gaps.txt"))
    )
    assert load(model("in>a,a>out", source(file), queue("a"))).stations["a"].arrivals.mean == 4


def test_blocking_warns_in_both_directions(tmp_path):
    network = qc.Network()
    network.add_station("a", arrivals=EXP, service={"rate": 10}, capacity=1, routes={"b": 1})
    network.add_station("b", service=EXP, capacity=1, when_full="block")
    with pytest.warns(qc.QcoreWarning, match="'a': JMT counts a blocked job.*frees its place"):
        qc.save(network, tmp_path / "m.jsimg")
    with pytest.warns(qc.QcoreWarning, match="'a': JMT counts a blocked job.*frees its place"):
        qc.load(tmp_path / "m.jsimg")


def test_an_export_has_a_timestamp_and_no_reserved_name(tmp_path):
    network = qc.Network()
    network.add_station("Fork", arrivals=EXP, service={"rate": 2})
    with pytest.warns(qc.QcoreWarning, match="reserves"):
        qc.save(network, tmp_path / "m.jsimg")
    root = ElementTree.parse(tmp_path / "m.jsimg").getroot()
    assert "UTC" in root.get("timestamp")
    assert [each.get("name") for each in root.iter("node")] == ["Source", "Fork_", "Sink"]


@pytest.mark.parametrize(
    "keys",
    [
        {"discipline": "lcfs"},
        {"discipline": "ps", "servers": 2},
        {"patience": {"type": "erlang", "phases": 2, "rate": 0.5}},
        {"speeds": [1, 2, 0.5]},
    ],
    ids=str,
)
def test_a_station_there_and_back(keys, tmp_path):
    network = qc.Network("m")
    network.add_station("a", arrivals=EXP, service={"rate": 4}, position=(1, 2), **keys)
    assert there_and_back(network, tmp_path / "m.jsimg") == network


def mixed(switching):
    network = qc.Network()
    network.add_class("flow", arrivals={"rate": 0.2}, path=["cpu", "disk"])
    network.add_class("web")
    network.add_class("batch", population=3, reference="disk")
    network.add_class("spool")
    batch = {"service": {"mean": 0.5}, "routes": {"cpu": 0.4, "disk": 0.6}}
    web = {"arrivals": {"rate": 0.3}, "routes": {"disk": 0.5}}
    classes = {"batch": batch, "web": web}
    if switching:
        batch["becomes"], classes["spool"] = {"spool": 0.3}, {"routes": {"disk": 1}}
    network.add_station("cpu", service={"mean": 0.3}, discipline="ps", classes=classes)
    back = {"spool": {"becomes": {"batch": 1}}} if switching else None
    network.add_station("disk", service={"mean": 0.4}, routes={"cpu": 1}, classes=back)
    return network


@pytest.mark.parametrize(("name", "switching"), [("m.jsimg", True), ("m.jmva", False)])
def test_a_mixed_network_there_and_back(name, switching, tmp_path):
    network = mixed(switching)
    assert jobs(there_and_back(network, tmp_path / name)) == pytest.approx(jobs(network))


@pytest.mark.parametrize(
    ("change", "name", "message"),
    [
        (
            lambda n: n.update_class("flow", path=["cpu", "disk", "cpu"]),
            "m.jsimg",
            "more than once",
        ),
        (
            lambda n: n.update_station("disk", service={"mean": 0.4, "scv": 2}),
            "m.jmva",
            "no product form",
        ),
        (lambda n: n.update_station("cpu", discipline="priority"), "m.jmva", "has priorities"),
    ],
)
def test_what_an_export_refuses(change, name, message, tmp_path):
    change(network := mixed(False))
    with pytest.raises(qc.UnsupportedError, match=message):
        qc.save(network, tmp_path / name)


def jmva(job_class, **stations):
    """Each station is its kind, its time and its visits."""
    listed = "".join(
        f'<{kind} name="{name}"><servicetimes><servicetime customerclass="c">{time}</servicetime>'
        f'</servicetimes><visits><visit customerclass="c">{visits}</visit></visits></{kind}>'
        for name, (kind, time, visits) in stations.items()
    )
    inner = f"<classes>{job_class}</classes><stations>{listed}</stations>"
    return f"<model><parameters>{inner}</parameters></model>"


CLOSED, OPEN = '<closedclass name="c" population="2"/>', '<openclass name="c" rate="0.5"/>'


@pytest.mark.filterwarnings("ignore:JMVA gives visits")
@pytest.mark.parametrize(
    ("text", "throughput", "at_a"),
    [
        (jmva(CLOSED, a=("listation", 1, 1), b=("listation", 1, 1)), 2 / 3, 1),
        (jmva(CLOSED, a=("listation", 0.5, 2), b=("listation", 0.25, 4)), 2 / 3, 1),
        (jmva(CLOSED, a=("ldstation", "1;0.5", 1), b=("delaystation", 1, 1)), 1, 1),
        (jmva(OPEN, a=("listation", 0.25, 4), b=("delaystation", 1, 0.5)), 0.5, 1),
        (jmva(OPEN, a=("listation", 2, 0.25)), 0.5, 1 / 3),
    ],
    ids=["ring", "no single visit", "load-dependent", "open", "open with few visits"],
)
def test_jmva(load, text, throughput, at_a, tmp_path):
    network = load(text, "m.jmva")
    for version in (network, there_and_back(network, tmp_path / "x.jmva")):
        result = qc.solve(version)
        assert result.network.throughput == pytest.approx(throughput)
        assert result.stations["a"].mean_jobs == pytest.approx(at_a)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (jmva(CLOSED, a=("priostation", 1, 1)), "'a': a station of the kind <priostation>"),
        (jmva(CLOSED, a=("listation", -1, 1)), "'a': a service time must not be negative"),
        (jmva(CLOSED, a=("listation", 1, "many")), "'a'.*'many'"),
        (jmva(CLOSED, a=("listation", 0, 1)), "spends no time"),
        (jmva(CLOSED), "no stations"),
        (jmva(OPEN, a=("listation", 1, 1e308)), "'a': a number of visits must be at most"),
    ],
    ids=lambda case: "" if "<model>" in case else case,
)
def test_a_bad_jmva_file(load, text, message):
    with pytest.raises(qc.ModelError, match=message):
        load(text, "m.jmva")


@pytest.fixture
def two_classes(tmp_path):
    """The tree of an exported model, and a function that loads it as it then is."""
    network = qc.Network()
    for name in "ab":
        network.add_class(name)
    tables = {c: {"arrivals": {"rate": 1}, "service": {"rate": r}} for c, r in (("a", 4), ("b", 5))}
    network.add_station("q", capacity=5, classes=tables)
    qc.save(network, path := tmp_path / "model.jsimg")
    tree = ElementTree.parse(path)

    def load():
        tree.write(path)
        return qc.load(path)

    assert load().stations["q"].capacity == 5
    return tree.find(".//node[@name='q']"), load


@pytest.mark.parametrize("section", [0, 1, 2])
def test_a_node_that_lacks_a_section_is_refused(two_classes, section):
    node, load = two_classes
    del node[section]
    with pytest.raises(qc.ModelError, match="node 'q': it needs an input, a service and an output"):
        load()


def test_a_class_needs_its_service_once(two_classes):
    node, load = two_classes
    times = node.find(".//parameter[@name='ServiceStrategy']")
    times.extend(times[:2])
    with pytest.raises(qc.ModelError, match="service of class 'a' more than once"):
        load()
    del times[2:]
    with pytest.raises(qc.ModelError, match="class 'b' reaches it, but has no service"):
        load()
