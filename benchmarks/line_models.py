"""An open network of finite stations as a line-solver model."""

import pytest


def line_model(network):
    line = pytest.importorskip("line_solver")

    def law(mean, scv):
        if scv == 1:
            return line.Exp(1 / mean)
        return (line.Erlang if scv < 1 else line.HyperExp).fit_mean_and_scv(mean, scv)

    model = line.Network("network")
    source, sink = line.Source(model, "source"), line.Sink(model, "sink")
    queues = {name: line.Queue(model, name, line.SchedStrategy.FCFS) for name in network.stations}
    jobs = line.OpenClass(model, "jobs")
    # A class has one source there, so the external streams become shares of a single one.
    streams = [station.arrivals for station in network.stations.values() if station.arrivals]
    total = sum(stream.rate for stream in streams)
    source.set_arrival(jobs, law(1 / total, streams[0].scv if len(streams) == 1 else 1))
    routing = model.init_routing_matrix()
    for name, station in network.stations.items():
        queue = queues[name]
        queue.set_service(jobs, law(station.service.mean, station.service.scv))
        queue.set_capacity(station.capacity)
        if station.arrivals:
            routing.set(jobs, jobs, source, queue, station.arrivals.rate / total)
        for target, share in station.routes.items():
            routing.set(jobs, jobs, queue, queues[target], share)
        routing.set(jobs, jobs, queue, sink, 1 - sum(station.routes.values()))
    model.link(routing)
    return model
