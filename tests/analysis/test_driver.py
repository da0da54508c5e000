"""Groups and upstream messages, each through a toy method whose answer is known."""

import importlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcore as qc
from qcore.analysis.decomposition.base import Decomposition, Visit
from qcore.analysis.decomposition.driver import decompose
from qcore.network.model import graph_of
from qcore.network.results import UNVISITED, StationResult


def build(**stations):
    return qc.Network.from_dict({"stations": stations})


def station(rate, arrivals=None, **more):
    return {"service": {"rate": rate}, "arrivals": arrivals and {"rate": arrivals}, **more}


def throughputs(result):
    return [s.throughput for s in result.stations.values()]


def flow(offered, passed):
    return StationResult(offered, passed, 1 - passed / offered, 0, 0, 0, 0, 0)


class Rates(Decomposition):
    """A stream is its rate, and a station passes on all that it gets."""

    name = "rates"

    def __init__(self, network, **options):
        super().__init__(graph_of(network), **options)

    def source(self, station):
        return self.graph.stations[station].arrivals.rate

    def poisson(self, rate):
        return rate

    def rate(self, stream):
        return stream

    def merge(self, station, streams):
        return sum(streams)

    def split(self, stream, probability):
        return stream * probability

    def coordinates(self, stream):
        return np.empty(0)

    def restore(self, rate, coordinates, like):
        return float(rate)

    def serve(self, station, stream):
        return Visit(flow(stream, stream), stream)


class TrafficEquations(Rates):
    """Solves the traffic equations inside a group."""

    def serve_group(self, members, streams):
        routes = np.array(
            [[dict(self.graph.routes[i]).get(j, 0) for j in members] for i in members]
        )
        rates = np.linalg.solve(np.eye(len(members)) - routes.T, [s or 0.0 for s in streams])
        return [
            self.serve(i, float(rate)) if rate > 1e-14 else Visit(UNVISITED, None)
            for i, rate in zip(members, rates, strict=True)
        ]


@given(st.integers(0, 10**6), st.sampled_from([1, 2]))
def test_any_grouping_solves_the_traffic_equations(seed, workers):
    rng, count = np.random.default_rng(seed), 12
    routes = (rng.random((count, count)) < 0.12) * rng.uniform(0.1, 1, (count, count))
    routes *= 0.8 / np.maximum(routes.sum(axis=1, keepdims=True), 0.8)
    outside = np.where(np.arange(count) < 3, 1.0, 0.0)
    names = [f"s{i}" for i in range(count)]
    network = build(
        **{
            name: station(50, outside[i] or None, routes=dict(zip(names, routes[i], strict=True)))
            for i, name in enumerate(names)
        }
    )
    order = rng.permutation(count).tolist()
    method = TrafficEquations(network, groups=[order[:3], order[3:5], order[5:6]])
    exact = np.linalg.solve(np.eye(count) - routes.T, outside)
    assert throughputs(decompose(method, workers=workers)) == pytest.approx(exact, abs=1e-7)


def test_a_loop_inside_a_group_takes_one_visit():
    network = build(a=station(20, 1, routes={"b": 1}), b=station(20, routes={"a": 0.9}))
    result = decompose(TrafficEquations(network, groups=[(0, 1)]), max_iter=1)
    assert throughputs(result) == pytest.approx([10, 10])


class Spill(Rates):
    """The first of two stations passes on at most half its service rate, and refuses the rest."""

    def serve_group(self, members, streams):
        offered = streams[0]
        passed = min(offered, self.graph.stations[members[0]].service.rate / 2)
        first = Visit(flow(offered, passed), passed, offered - passed, ("spilt",))
        return [first, self.serve(members[1], passed)]


@pytest.mark.parametrize("back", [0, 0.5])
def test_the_driver_leaves_a_groups_overload_to_it(back):
    network = build(
        a=station(2, 5, routes={"b": 1}),
        b=station(4, routes={"c": 1}),
        c=station(4, routes={"a": back}),
    )
    result = decompose(Spill(network, groups=[(0, 1)]))
    assert throughputs(result) == pytest.approx([1, 1, 1])
    assert result.stations["a"].arrival_rate == pytest.approx(5 + back)
    assert result.warnings == ("station 'a': spilt",)


def test_a_members_refusals_go_on_and_overload_outside_is_refused():
    network = build(
        a=station(2, 5, routes={"b": 1}, capacity=1, overflow={"c": 0.5}),
        b=station(4),
        c=station(4),
    )
    assert throughputs(decompose(Spill(network, groups=[(0, 1)]))) == pytest.approx([1, 1, 2])
    network.update_station("c", service={"rate": 1})
    with pytest.raises(qc.UnstableError, match="'c'"):
        decompose(Spill(network, groups=[(0, 1)]))


def test_groups_may_not_overlap():
    with pytest.raises(ValueError, match="'b' is named twice"):
        Rates(build(a=station(2, 1), b=station(2), c=station(2)), groups=[(0, 1), (1, 2)])


class Throttle(TrafficEquations):
    """A station with a source admits the share of it that its receiver is idle."""

    def __init__(self, network, **options):
        super().__init__(network, **options)
        self.heard = {}

    def receive(self, station, messages):
        self.heard[station] = max((float(m[0]) for m in messages.values()), default=0.0)

    def serve(self, station, stream):
        model, busy = self.graph.stations[station], self.heard.get(station)
        passed = stream - model.arrivals.rate * busy if model.arrivals else stream
        # A station in between passes its receiver's message on.
        message = stream / model.service.rate if busy is None else busy
        return Visit(flow(stream, passed), passed, message=np.array([message]))


@pytest.mark.parametrize("groups", [(), [(0,)], [(1,), (2,)]])
@pytest.mark.parametrize("back", [0, 0.5])
def test_messages_go_upstream_until_they_settle(back, groups):
    network = build(
        a=station(9, 1, routes={"b": 1}),
        b=station(9, routes={"c": 1}),
        c=station(4, routes={"a": back}),
    )
    result = decompose(Throttle(network, messengers={1, 2}, groups=groups))
    # x = (1 - x / 4) + back x
    assert throughputs(result) == pytest.approx([1 / (1.25 - back)] * 3, rel=1e-7)


def test_a_message_that_does_not_settle_is_named():
    network = build(a=station(9, 1, routes={"b": 1}), b=station(2))
    with pytest.raises(qc.ConvergenceError, match="the message of station 'b' still changes"):
        decompose(Throttle(network, messengers={1}), max_iter=4)


def test_a_method_written_for_the_first_release_still_plugs_in():
    from qcore.analysis.decomposition import Decomposition, Visit

    decompose, calls = importlib.import_module("qcore.analysis.driver").decompose, []

    class Plain(Decomposition):
        name = "plain"
        poisson = rate = staticmethod(float)

        def source(self, station):
            return self.graph.stations[station].arrivals.rate

        def merge(self, station, streams):
            return sum(streams)

        def split(self, stream, probability):
            return stream * probability

        def coordinates(self, stream):
            return np.empty(0)

        def serve(self, station, stream):
            calls.append(station)
            return Visit(flow(stream, stream), stream)

        def conclude(self, stations):
            calls.append(sorted(stations))

    network = build(
        a=station(9, 1, routes={"c": 1}),
        b=station(9, 2, routes={"c": 0.5}),
        c=station(9, routes={"d": 1}),
        d=station(9, routes={"c": 0.5}),
    )
    assert throughputs(decompose(Plain(graph_of(network)))) == pytest.approx([1, 2, 4, 4])
    assert calls[2:] == [[0, 1], 2, [2], 3, [3]]


@pytest.mark.parametrize("method", ["multiscale", "fifiqueues", "three-moments", "blocking"])
@pytest.mark.parametrize("ring", [False, True])
def test_traffic_may_thin_out_below_the_smallest_float(method, ring):
    count, share = 60, 1e-7
    routing = share * (np.eye(count, k=1) + ring * np.eye(count, k=1 - count))
    network = qc.Network.from_arrays(routing, np.eye(count)[0] / 2, 1, capacity=3)
    stations = qc.solve(network, method).stations
    served = 0.5 * (1 - 1 / 15)  # by M/M/1/3
    for i in range(10):
        assert stations[str(i)].throughput == pytest.approx(served * share**i, rel=1e-3, abs=0)
    assert stations["59"].throughput == 0
