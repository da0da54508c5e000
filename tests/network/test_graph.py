"""The checks on a network as a whole, and the order of its stations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import breadth_first_order, connected_components

import qcore as qc
from qcore.network import ordering
from qcore.network.model import graph_of

ARRIVALS = {"arrivals": {"rate": 1}}


def graph(top=None, **stations):
    tables = {name: {"service": {"rate": 2}} | table for name, table in stations.items()}
    return graph_of(qc.Network.from_dict({**(top or {}), "stations": tables}))


@pytest.mark.parametrize("shares", [(0.33, 0.56, 0.11), (0.7, 0.2, 0.1), (0.3333333333,) * 3])
def test_rounded_probabilities_let_nothing_leave(shares):
    found = graph(a=ARRIVALS | {"routes": dict(zip("bcd", shares, strict=True))}, b={}, c={}, d={})
    assert found.leaving[0] == 0
    assert sum(share for _, share in found.routes[0]) == pytest.approx(1, abs=1e-15)


def test_small_share_that_leaves_is_kept():
    assert graph(a=ARRIVALS | {"routes": {"a": 1 - 1e-7}}).leaving[0] == pytest.approx(1e-7)


def test_stations_that_no_job_reaches_are_allowed():
    found = graph(a=ARRIVALS | {"routes": {"b": 0}}, b={"routes": {"b": 1}})
    assert found.components == [[0]]


CLOSED = {"population": 3}
TO_A, TO_B = {"routes": {"a": 1}}, {"routes": {"b": 1}}
BLOCKS = {"capacity": 1, "when_full": "block"}


@pytest.mark.parametrize(
    ("top", "stations", "station", "message"),
    [
        (None, {}, None, "no stations"),
        (None, {"a": {}}, None, "no station has arrivals"),
        (None, {"a": ARRIVALS | {"overflow": {"z": 1}}}, "a", "no station 'z'"),
        (None, {"\xe9": ARRIVALS | {"routes": {"e\u0301": 0.5}}}, "\xe9", "accents"),
        (None, {"a": ARRIVALS | TO_B, "b": TO_A}, "a", "never leave"),
        (None, {"a": ARRIVALS | {"routes": {"b": 0.1}}, "b": TO_B}, "b", "never leave"),
        (
            None,
            {"a": {"arrivals": {"type": "geometric", "mean": 2}}},
            "a",
            'needs time = "slotted"',
        ),
        ({"time": "slotted"}, {"a": ARRIVALS}, "a", "takes only"),
        ({"time": "discrete"}, {"a": ARRIVALS}, None, "'slotted'"),
        ({"station": {}}, {}, None, "did you mean 'stations'"),
        (CLOSED, {"a": ARRIVALS | TO_A}, "a", "population"),
        (CLOSED, {"a": {"routes": {"a": 0.9}}}, "a", "sum to 0.9"),
        (CLOSED, {"a": TO_B, "b": TO_B}, "b", "connected"),
        (CLOSED, {"a": TO_B, "b": TO_A | {"capacity": 2}}, "b", "would be lost"),
        (CLOSED, {"a": TO_B | BLOCKS, "b": TO_A | BLOCKS}, None, "hold only 2"),
    ],
)
def test_invalid_network(top, stations, station, message):
    with pytest.raises(qc.ModelError, match=message) as caught:
        graph(top, **stations)
    assert caught.value.station == station


def test_overflow_in_a_circle():
    a = ARRIVALS | {"capacity": 1, "overflow": {"b": 1}}
    graph(a=a, b={"capacity": 1, "overflow": {"a": 0.9}}).check_overflow_ends()
    with pytest.raises(qc.ConvergenceError, match="'a', 'b'"):
        graph(a=a, b={"capacity": 1, "overflow": {"a": 1}}).check_overflow_ends()


def test_only_a_station_that_can_fill_and_has_senders_blocks():
    found = graph(
        a=ARRIVALS | BLOCKS | {"routes": {"a": 0.5, "b": 0.5}},
        b=BLOCKS | {"routes": {"c": 1}},
        c={"when_full": "block"},
    )
    assert found.blocking == [1]


@pytest.mark.parametrize(
    ("arrivals", "rate"),
    [
        ({"rate": 1e-9, "scv": 1e4}, 1e-9),
        ({"type": "hyperexponential", "probabilities": [0.5, 0.5], "rates": [1e-6, 1e6]}, 2e-6),
        ({"type": "map", "D0": [[-1, 0], [0, -3]], "D1": [[0, 1], [3, 0]]}, 1.5),
        ({"type": "map", "D0": [[-1, 1], [0, -3]], "D1": [[0, 0], [0, 3]]}, 3),
    ],
    ids=["SCV 1e4", "rates 1e12 apart", "periodic", "transient phase"],
)
def test_hard_arrivals_are_accepted(arrivals, rate):
    assert graph(a={"arrivals": arrivals}).stations[0].arrivals.rate == pytest.approx(rate)


def test_arrivals_with_two_long_run_rates_are_refused():
    with pytest.raises(qc.ModelError, match="station 'a', arrivals"):
        graph(a={"arrivals": {"type": "mmpp", "Q": [[0, 0], [0, 0]], "rates": [1, 2]}})


def test_long_chain_needs_no_recursion():
    size = 20_000
    found = ordering.components([[i + 1] for i in range(size)] + [[]], [0])
    assert found == [[i] for i in range(size + 1)]


@given(st.lists(st.lists(st.integers(0, 7), max_size=3), min_size=8, max_size=8))
def test_components_match_scipy_and_run_downstream(successors):
    matrix = np.zeros((8, 8))
    for node, targets in enumerate(successors):
        matrix[node, targets] = 1
    labels = connected_components(matrix, connection="strong")[1]
    reached = breadth_first_order(matrix, 0)[0]
    found = ordering.components(successors, [0])
    expected = {tuple(np.flatnonzero(labels == labels[node])) for node in reached}
    assert sorted(tuple(sorted(component)) for component in found) == sorted(expected)
    rank = {node: i for i, component in enumerate(found) for node in component}
    assert all(rank[node] <= rank[target] for node in rank for target in successors[node])
