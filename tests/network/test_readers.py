"""Networks from arrays, data frames and graphs."""

import io
import math
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import qcore as qc
from qcore.examples.catalogue import EXAMPLES
from qcore.network.model import graph_of

P = np.array([[0, 0.5, 0.25], [0, 0, 1], [0.125, 0, 0]])
NAMES = ["a", "b", "c"]
ARRAYS = {
    "routing": P,
    "arrival_rate": [1, 0, 0],
    "service_rate": [2, 3, 4],
    "capacity": [5, None, 7],
    "names": NAMES,
}
TABLES = {
    "a": {
        "arrivals": {"rate": 1},
        "service": {"rate": 2},
        "capacity": 5,
        "routes": {"b": 0.5, "c": 0.25},
    },
    "b": {"service": {"rate": 3}, "routes": {"c": 1}},
    "c": {"service": {"rate": 4}, "capacity": 7, "routes": {"a": 0.125}},
}
EXPECTED = qc.Network.from_dict({"stations": TABLES})
STATIONS = "name,arrival_rate,service_rate,capacity\na,1,2,5\nb,,3,\nc,0,4,7\n"
ROUTES = "source,target,probability\na,b,0.5\na,c,0.25\nb,c,1\nc,a,0.125\n"


def from_arrays(**changes):
    return qc.Network.from_arrays(**ARRAYS | changes)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def digraph(kind=nx.DiGraph):
    return kind(EXPECTED.to_networkx())


def refusal(message):
    return pytest.raises(qc.ModelError, match=re.escape(message))


@pytest.mark.parametrize(
    "form",
    [
        *(np.array, np.ndarray.tolist, np.asfortranarray, np.float32, np.ma.array),
        *(sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.dok_array),
        *(sparse.lil_matrix, sparse.dia_array, pd.DataFrame),
        lambda p: sparse.csr_matrix(p).todense(),
        lambda p: pd.DataFrame(p, NAMES, NAMES).iloc[::-1, [1, 0, 2]].convert_dtypes(),
    ],
)
def test_every_form_of_routing(form):
    assert from_arrays(routing=form(P)) == EXPECTED


@pytest.mark.parametrize(
    "changes",
    [
        {"capacity": np.array([5, math.inf, 7]), "names": np.array(NAMES)},
        {"arrival_rate": (1, None, 0), "names": iter(NAMES)},
        {"service_rate": pd.Series({"c": 4, "a": 2, "b": 3}, dtype="Int8")},
        {"service_rate": np.array([2, 0, 3, 0, 4], ">u2")[::2]},
        {"routing": pd.DataFrame(P, NAMES, NAMES), "names": None},
    ],
)
def test_every_form_of_a_vector(changes):
    assert from_arrays(**changes) == EXPECTED


def test_flows_solve_the_traffic_equations():
    rng, count = np.random.default_rng(1), 150
    routing = sparse.random(count, count, 0.02, random_state=rng, format="coo") / 12
    arrivals, rates = rng.random(count), 9 + rng.random(count)
    network = qc.Network.from_arrays(routing, arrivals, rates)
    loads = np.linalg.solve(np.eye(count) - routing.toarray().T, arrivals) / rates
    routing.data[:], arrivals[:], rates[:] = 0, 0, 0
    frame = qc.solve(network).to_pandas()
    assert list(frame.index) == list(map(str, range(count)))
    assert frame["mean_jobs"].to_numpy() == pytest.approx(loads / (1 - loads))


def test_sparse_duplicates_add_up_and_the_matrix_is_left_alone():
    routing = sparse.csr_array(([0.25, 0.0, 0.5], [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    assert qc.Network.from_arrays(routing, 1, 9).stations["0"].routes == {"1": 0.75}
    assert routing.nnz == 3


def test_a_closed_network_in_single_precision():
    network = qc.Network.from_arrays(np.full((3, 3), 1 / 3, "f4"), service_rate=1, population=4)
    assert qc.solve(network).stations["0"].utilization == pytest.approx(4 / 6)


def test_overflow_and_servers():
    network = from_arrays(overflow=np.eye(3, k=1), servers=[2, "infinite", 1], service_scv=0)
    assert network.stations["a"].overflow == {"b": 1}
    assert graph_of(network).arrays.servers.tolist() == [2, math.inf, 1]
    assert network.stations["c"].service.scv == 0


@pytest.mark.parametrize("value", [math.nan, math.inf, -1, 0, 2.5, 1e70, 10**400, "2", True, 1j])
@pytest.mark.parametrize(
    ("argument", "key", "inner"),
    [
        ("service_rate", "service", "rate"),
        ("service_scv", "service", "scv"),
        ("arrival_scv", "arrivals", "scv"),
        ("capacity", "capacity", None),
        ("servers", "servers", None),
        ("routing", "routes", "b"),
    ],
)
def test_a_value_fares_as_in_a_file(argument, key, inner, value):
    def outcome(build):
        try:
            return graph_of(build()).arrays.capacity.tolist()
        except qc.ModelError as error:
            return re.sub(r"\.0\b", "", str(error)), error.station, error.key

    table = TABLES["a"] | {key: TABLES["a"][key] | {inner: value} if inner else value}
    expected = outcome(lambda: qc.Network.from_dict({"stations": TABLES | {"a": table}}))
    rest = ARRAYS.get(argument, [1, 1, 1])[1:]
    given = [[0, value, 0.25], *rest.tolist()] if argument == "routing" else [value, *rest]
    assert outcome(lambda: from_arrays(**{argument: given})) == expected
    graph = digraph()
    if argument == "routing":
        graph.edges["a", "b"]["probability"] = value
    else:
        graph.nodes["a"][argument] = value
    assert outcome(lambda: qc.Network.from_networkx(graph)) == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arrival_rate": [1, -2, 0]}, "station 'b', arrivals: rate must be positive, not -2"),
        ({"arrival_rate": np.array([1, 0, math.nan])}, "'c', arrivals: rate must be finite"),
        ({"arrival_rate": 0}, "no station has arrivals"),
        ({"service_rate": None}, "service_rate is missing"),
        ({"service_rate": [1, None, 1]}, "station 'b', service: it is missing"),
        ({"service_rate": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, "'b', service: rate must be f"),
        ({"service_rate": np.array([1, 2, 3], "m8[ns]")}, "'a', service: rate must be a number"),
        ({"service_rate": [1, 2]}, "service_rate has 2 values, but routing has 3 stations"),
        ({"service_rate": np.ones((3, 1))}, "service_rate has shape (3, 1)"),
        ({"service_rate": {"a": 1}}, "service_rate must be a number or a list"),
        ({"service_rate": pd.Series({"a": 1, "b": 1, "x": 1})}, "its label 'x' is not a station"),
        ({"servers": 6}, "station 'a', capacity: 5 is less than its 6 servers"),
        ({"routing": P * [[1.5], [1], [1]]}, "station 'a', routes: the probabilities sum to 1.125"),
        ({"routing": sparse.csr_array(-P)}, "of 'b' must be between 0 and 1, not -0.5"),
        ({"routing": P > 0}, "must be a number, not False"),
        ({"routing": np.eye(3)}, "station 'a', routes: jobs that get here can never leave"),
        ({"routing": P[:2]}, "routing must be a square matrix, but has shape (2, 3)"),
        ({"routing": [[0, 1], [0]]}, "routing must be a square matrix, but is [[0, 1], [0]]"),
        ({"routing": None}, "routing must be a square matrix, but is None"),
        ({"routing": np.zeros((0, 0))}, "no stations"),
        ({"routing": sparse.coo_array((10**9, 10**9))}, "the limit is 1,000,000"),
        ({"routing": sparse.csr_array(([1.0], [7], [0, 1, 1, 1]), (3, 3))}, "not a valid sparse"),
        ({"overflow": np.eye(2)}, "overflow has shape (2, 2), but routing has 3"),
        ({"names": ["a", "b"]}, "there are 2 names, but routing has 3"),
        ({"names": ["a", "b", "a"]}, "station 'a': there is already a station"),
        ({"names": [1, "1", 2]}, "1 and '1' are the same as text"),
        ({"names": ["a", " ", "c"]}, "names, at position 1: a station's name must be text"),
        ({"names": "abc"}, "names must be a list"),
        ({"capacities": 3}, "did you mean 'capacity'?"),
    ],
)
def test_bad_arrays(changes, message):
    with refusal(message):
        from_arrays(**changes)


@pytest.mark.parametrize(
    "form",
    [
        csv,
        lambda text: csv(text, dtype=str),
        lambda text: csv(text, dtype=str, keep_default_na=False),
        lambda text: csv(text, dtype="category"),
        lambda text: csv(text, dtype_backend="numpy_nullable"),
        lambda text: csv(text, dtype_backend="pyarrow"),
        lambda text: csv(text, index_col=0),
        lambda text: csv(text.replace(",", " , ")),
        lambda text: csv(text.replace("\n", ",\n") + ",,\n"),
        lambda text: csv(text).rename(columns=lambda x: f" {x.replace('_', ' ').title()}"),
    ],
)
def test_every_form_of_a_frame(form):
    assert qc.Network.from_pandas(form(STATIONS), form(ROUTES)) == EXPECTED


def test_frames_with_numbered_stations_and_further_keys():
    stations = pd.DataFrame(
        {
            "arrivals": ["saturated", None, None],
            "service": [None, qc.Erlang(2, rate=3), None],
            "service_mean": np.array([0.1, math.nan, 2], "f4"),
            "servers": ["1", "2", "infinite"],
        }
    )
    routes = pd.DataFrame({"source": [0.0, 0.0], "target": [1, 2], "probability": [0.1, 0.9]})
    found = qc.Network.from_pandas(stations, routes.astype({"probability": "Float32"})).stations
    assert found["0"].to_dict() == {
        "arrivals": "saturated",
        "service": {"mean": 0.1},
        "servers": 1,
        "routes": {"1": 0.1, "2": 0.9},
    }
    assert (found["1"].service.phases, found["2"].servers) == (2, math.inf)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity", "capacty", "stations: unknown column 'capacty'; did you mean 'capacity'?"),
        ("probability", "probabilty", "routes: unknown column 'probabilty'; did you mean"),
        ("capacity", "Service rate", "the column 'service_rate' is repeated"),
        ("service_rate", "service_scv", "stations needs a column 'service_rate'"),
        ("target", "overflow", "routes needs a column 'target'"),
        (",", ";", "read the file with sep=';'"),
        ("b,,3,", "a,,3,", "station 'a': there is already a station"),
        ("b,,3,", ",,3,", "the column 'name' of stations, at position 1"),
        ("b,,3,", "b,,,", "station 'b', service: it is missing; its service_rate is empty (NaN)"),
        ("b,,3,", "b,,-3,", "station 'b', service: rate must be positive, not -3"),
        ("b,,3,", 'b,,"3,5",', "station 'b', service: rate must be a number, not '3,5'"),
        ("b,,3,", "b,,3,2.5", "station 'b', capacity: it must be a whole number, not 2.5"),
        ("c,0,4,7", "c,0,4,7\nTotal,1,9,12", "station 'Total': its row holds the sums"),
        ("b,c,1", "b,c,", "station 'b', routes: the probability of 'c' must be finite, not nan"),
        ("b,c,1", "b,cc,1", "station 'b', routes: there is no station 'cc'; did you mean 'c'?"),
        ("b,c,1", "bb,c,1", "a route to 'c': there is no station 'bb'; did you mean 'b'?"),
        ("b,c,1", "b,,1", "routes, row 2: its target is empty"),
        ("b,c,1", "a,c,0.1", "station 'a', routes: 'c' is listed twice"),
    ],
)
def test_bad_frames(old, new, message):
    with refusal(message):
        qc.Network.from_pandas(csv(STATIONS.replace(old, new)), csv(ROUTES.replace(old, new)))


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_goes_round_through_a_graph(name):
    network = qc.example(name)
    twin = qc.Network.from_networkx(network.to_networkx())
    assert twin == network
    assert twin.to_dict() == network.to_dict()
    assert list(twin.stations) == list(network.stations)


def test_every_key_goes_round_through_a_graph():
    network = qc.Network("all")
    network.add_station(
        "a",
        arrivals=lambda rng, size: rng.exponential(size=size),
        service=[1.0, 2.0, 4.0],
        capacity=2,
        routing="round-robin",
        routes={"c": 0.5, "b": 0.5},
        overflow={"b": 0.5, "a": 0},
        patience={"mean": 1},
        abandon={"b": 1},
        position=(1, 2),
    )
    failures = {"up": {"mean": 9}, "repair": {"mean": 1}}
    skewed = {"mean": 1, "scv": 2, "skewness": 6}
    network.add_station("b", service=skewed, capacity=1, overflow=["c"], failures=failures)
    network.add_station("c", service="instant", multiplier=2, routes={})
    graph = network.to_networkx()
    assert graph.edges["a", "b"] == {"probability": 0.5, "overflow": 0.5, "abandon": 1}
    twin = qc.Network.from_networkx(graph)
    assert twin == network
    assert list(twin.stations["a"].routes) == ["c", "b"]


def test_a_graph_goes_round_through_graphml(tmp_path):
    nx.write_graphml(digraph(), tmp_path / "g.graphml")
    graph = nx.read_graphml(tmp_path / "g.graphml")
    assert qc.Network.from_networkx(graph) == EXPECTED
    graph.graph["node_default"] = {"capacity": 9}
    assert [s.capacity for s in qc.Network.from_networkx(graph).stations.values()] == [5, 9, 7]


def test_nodes_that_are_not_text():
    graph = nx.relabel_nodes(digraph(), {"a": np.int64(0), "b": (1, "x")})
    assert qc.Network.from_networkx(graph).stations["0"].routes == {"(1, x)": 0.5, "c": 0.25}
    with refusal("0 and '0' are the same as text"):
        qc.Network.from_networkx(nx.relabel_nodes(graph, {"c": "0"}))
    with refusal("name must be text of 1 to 1,000 characters, not 2.5"):
        qc.Network.from_networkx(nx.relabel_nodes(graph, {"c": 2.5}))


def test_parallel_edges_must_differ_in_kind():
    graph = digraph(nx.MultiDiGraph)
    graph.add_edge("a", "b", overflow=1)
    assert qc.Network.from_networkx(graph).stations["a"].overflow == {"b": 1}
    graph.add_edge("a", "b", weight=0.1)
    with refusal("station 'a', routes: 'b' is listed twice"):
        qc.Network.from_networkx(graph)


def test_weights_bare_edges_and_foreign_attributes():
    graph = digraph()
    graph.edges["b", "c"].clear()
    graph.edges["a", "b"]["weight"] = 7
    graph.edges["c", "a"]["weight"] = graph.edges["c", "a"].pop("probability")
    graph.edges["a", "c"]["probabilty"] = 1
    with refusal("'probabilty' on the edge to 'c'; did you mean 'probability'?"):
        qc.Network.from_networkx(graph)
    assert qc.Network.from_networkx(graph, ignore=["probabilty"]) == EXPECTED


def test_what_is_no_frame_or_digraph():
    with refusal("the graph is undirected"):
        qc.Network.from_networkx(digraph(nx.Graph))
    with refusal("expected a graph of NetworkX"):
        qc.Network.from_networkx({"a": ["b"]})
    with refusal("routes must be a pandas DataFrame"):
        qc.Network.from_pandas(csv(STATIONS), P)


def test_a_wrong_keyword_to_add_station():
    with refusal("station 'a': unknown key 'capacty'; did you mean 'capacity'?"):
        qc.Network().add_station("a", service={"rate": 1}, capacty=None)


@pytest.mark.parametrize(
    "form", [np.float16, lambda x: np.array(x, ">f4"), lambda x: [*np.float32(x)]]
)
@pytest.mark.parametrize("share", [0.1, 0.3, 0.6])
def test_narrow_shares_that_sum_to_one_let_nothing_leave(form, share):
    routing = form([[0, share, 1 - share], [1, 0, 0], [1, 0, 0]])
    network = qc.Network.from_arrays(routing, service_rate=1, population=2)
    assert sum(network.stations["0"].routes.values()) == pytest.approx(1, abs=1e-15)


def test_a_gap_in_an_array_of_pandas_names_its_station():
    with refusal("station '1', capacity"):
        qc.Network.from_arrays(P, 1, 9, capacity=pd.array([1, None, 3], "Int64"))


def test_default_labels_are_not_taken_for_shuffled_names():
    frame = pd.DataFrame({"id": [2, 0, 1], "rate": [5.0, 6.0, 7.0]})
    with refusal("service_rate: its labels 0, 1, 2… could be places"):
        qc.Network.from_arrays(P, 1, frame["rate"], names=frame["id"])
    rates = frame.set_index("id")["rate"].sort_index()
    network = qc.Network.from_arrays(P, 1, rates, names=frame["id"])
    assert network.stations["2"].service.rate == pytest.approx(5)


def test_targets_keep_their_order_through_a_graph():
    network = qc.Network.from_arrays(P, 1, 9, names=NAMES, capacity=2)
    network.update_station(
        "a",
        overflow={"c": 0.5, "b": 0.25},
        patience={"rate": 1},
        abandon={"a": 0.1, "c": 0.2, "b": 0.3},
    )
    graph = network.to_networkx()
    assert repr(qc.Network.from_networkx(graph).to_dict()) == repr(network.to_dict())
    graph.edges["a", "b"]["overflow_order"] = "last"
    with refusal("station 'a', overflow: overflow_order must be a number"):
        qc.Network.from_networkx(graph)


def test_sparse_columns_and_an_index_that_repeats_a_column():
    stations = pd.DataFrame({"name": ["a", "b"], "arrival_rate": [1, None], "service_rate": 3})
    routes = pd.DataFrame({"source": ["a"], "target": ["b"], "probability": [0.1]})
    odd = routes.astype({"probability": pd.SparseDtype("f4")}).set_index("source", drop=False)
    network = qc.Network.from_pandas(stations.astype({"arrival_rate": pd.SparseDtype()}), odd)
    assert network == qc.Network.from_pandas(stations, routes)
