"""The three queues with feedback (Sadre 2006, Table 6.2) in other simulators.

Each function runs for about ``completions`` services, and returns how many there were and the
first station's throughput, which shows that the model is the same.
"""

import random

import pytest

RATE, PHASES, SERVICE_RATE, CAPACITY, FEEDBACK = 1.3, 5, 1.5, 10, 0.25
COMPLETIONS_PER_TIME = 4.35


def ldes(completions):
    line = pytest.importorskip("line_solver")
    if line.SolverLDES._get_ldes_native_path() is None:
        pytest.skip("line-solver has no LDES program for this platform, and would download one")
    model = line.Network("feedback")
    source, sink = line.Source(model, "source"), line.Sink(model, "sink")
    queues = [line.Queue(model, f"q{n}", line.SchedStrategy.FCFS) for n in range(3)]
    jobs = line.OpenClass(model, "jobs")
    source.set_arrival(jobs, line.Exp(RATE))
    for queue in queues:
        queue.set_service(jobs, line.Erlang(PHASES * SERVICE_RATE, PHASES))
        queue.set_capacity(CAPACITY)
        queue.set_drop_rule(jobs, line.DropStrategy.DROP)
    routing = model.init_routing_matrix()
    for sender, receiver in zip([source, *queues], queues, strict=False):
        routing.set(jobs, jobs, sender, receiver, 1.0)
    routing.set(jobs, jobs, queues[2], queues[0], FEEDBACK)
    routing.set(jobs, jobs, queues[2], sink, 1 - FEEDBACK)
    model.link(routing)
    solver = line.SolverLDES(model, samples=completions, seed=1, verbose="silent")
    return completions, float(solver.getAvgTput().ravel()[1])


def simpy(completions):
    library = pytest.importorskip("simpy")
    world, rng = library.Environment(), random.Random(1)
    servers = [library.Resource(world) for _ in range(3)]
    present, served = [0] * 3, [0] * 3

    def job():
        at = 0
        while present[at] < CAPACITY:
            present[at] += 1
            with servers[at].request() as turn:
                yield turn
                yield world.timeout(rng.gammavariate(PHASES, 1 / (PHASES * SERVICE_RATE)))
            present[at] -= 1
            served[at] += 1
            if at == 2 and rng.random() >= FEEDBACK:
                return
            at = (at + 1) % 3

    def source():
        while True:
            yield world.timeout(rng.expovariate(RATE))
            world.process(job())

    world.process(source())
    world.run(until=completions / COMPLETIONS_PER_TIME)
    return sum(served), served[0] / world.now


def ciw(completions):
    library = pytest.importorskip("ciw")

    class Dropping(library.Node):
        """Ciw blocks a job whose next queue is full; this node sends it away instead."""

        def next_node(self, individual):
            chosen = super().next_node(individual)
            full = chosen.id_number > 0 and chosen.number_of_individuals >= CAPACITY
            return self.simulation.nodes[-1] if full else chosen

    network = library.create_network(
        arrival_distributions=[library.dists.Exponential(RATE), None, None],
        service_distributions=[library.dists.Gamma(PHASES, 1 / (PHASES * SERVICE_RATE))] * 3,
        routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [FEEDBACK, 0.0, 0.0]],
        number_of_servers=[1] * 3,
        queue_capacities=[CAPACITY - 1] * 3,
    )
    library.seed(1)
    run, time = library.Simulation(network, node_class=Dropping), completions / COMPLETIONS_PER_TIME
    run.simulate_until_max_time(time)
    nodes = [record.node for record in run.get_all_records(only=["service"])]
    return len(nodes), nodes.count(1) / time
