"""Reference figures for networks with blocking and with unreliable machines.

``cases()`` yields ``(id, network, expected)``. The figures come from Markov chains and from
departure-time recursions that were written apart from qcore. They are not published ones, though
some of the models are. A line's buffers are the waiting places between its machines.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pytest

import qcore as qc


class Figure(NamedTuple):
    """``station`` is None for the network. A simulated figure has a 95% ``half_width``."""

    station: str | None
    measure: str
    value: float
    half_width: float = 0.0

    def read(self, result):
        owner = result.network if self.station is None else result.stations[self.station]
        return getattr(owner, self.measure)

    def approx(self, rel=1e-7, width=0.0):
        """The value within its own tolerance, widened by that of the method under test."""
        return pytest.approx(
            self.value, rel=0, abs=rel * self.value + 2 * self.half_width + width + 1e-12
        )


# Throughput by (machines, buffer).
EXPONENTIAL = {
    (2, 0): 0.6666666667,
    (2, 1): 0.75,
    (2, 2): 0.8,
    (2, 3): 0.8333333333,
    (2, 4): 0.8571428571,
    (3, 0): 0.5641025641,
    (3, 1): 0.6704661583,
    (3, 2): 0.7340166721,
    (3, 3): 0.7767115325,
    (3, 4): 0.8074859097,
    (4, 0): 0.5147754893,
    (4, 1): 0.6311526854,
    (4, 2): 0.7007129023,
    (4, 3): 0.7477095118,
    (4, 4): 0.7817760224,
    (5, 0): 0.4857981216,
    (5, 1): 0.6075832861,
    (5, 2): 0.6804894774,
    (5, 3): 0.729947941,
    (5, 4): 0.7659338559,
    (6, 0): 0.466713263,
    (6, 1): 0.5918257796,
    (6, 2): 0.6668555539,
    (7, 0): 0.4531785428,
    (7, 1): 0.5805252005,
    (8, 0): 0.4430702665,
    (9, 0): 0.435227221,
}
# Throughput by (machines, phases, buffer).
ERLANG = {
    (2, 2, 0): 0.7272727273,
    (2, 2, 1): 0.8214285714,
    (2, 2, 2): 0.8682170543,
    (3, 2, 0): 0.6404085005,
    (3, 2, 1): 0.7613072467,
    (3, 2, 2): 0.8218861462,
    (3, 2, 4): 0.8818592751,
    (3, 5, 0): 0.7360859429,
    (3, 5, 1): 0.8617340318,
    (3, 5, 2): 0.9073032395,
    (4, 2, 0): 0.5977068581,
    (4, 2, 1): 0.7306820223,
    (4, 2, 2): 0.7977776178,
    (4, 3, 0): 0.6455600304,
    (4, 3, 1): 0.7839738899,
    (5, 2, 0): 0.5722620814,
    (5, 2, 1): 0.7119888443,
}
# Throughput and half-width by (machines, SCV, buffer).
LONG = {
    (8, 0.5, 0): (0.53387, 0.00043),
    (8, 0.5, 2): (0.75946, 0.0004),
    (8, 1.0, 0): (0.44321, 0.00041),
    (8, 1.0, 2): (0.64973, 0.00074),
    (8, 4.0, 0): (0.30229, 0.0007),
    (8, 4.0, 2): (0.43196, 0.00109),
    (20, 0.5, 0): (0.49588, 0.00028),
    (20, 0.5, 2): (0.73553, 0.00047),
    (20, 1.0, 0): (0.40057, 0.00029),
    (20, 1.0, 2): (0.61734, 0.00044),
    (20, 4.0, 0): (0.24045, 0.0006),
    (20, 4.0, 2): (0.37759, 0.00119),
}
# Throughput, jobs and their half-widths by (stations, SCV).
TANDEMS = {
    (5, 0.5): (0.66706, 6.2842, 0.00073, 0.00906),
    (5, 4.0): (0.45806, 7.6574, 0.00103, 0.01631),
    (20, 0.5): (0.66576, 26.0994, 0.00065, 0.06982),
    (20, 4.0): (0.37606, 33.7817, 0.00063, 0.1149),
}
# By buffer: throughput, jobs at the second machine, and the first one's blocked share.
UNRELIABLE = {
    0: (0.5705059369, 0.648302201, 0.3724434695),
    5: (0.719345882, 3.290061623, 0.2087195298),
    20: (0.7981451039, 10.93102551, 0.1220403857),
    100: (0.8620412312, 58.8063311, 0.05175464569),
}
# The rate of arrivals that the line of "open-tandem-unlimited-first" can just not keep up with.
LARGEST_STABLE_RATE = 0.6704661583
# The mean times, with a sum of 3, that give three machines without buffers the most throughput.
BOWL = (1.0855328, 0.8289343997, 1.0855328)


def network(services, capacities, arrivals=None, routing=None, population=None, **by_station):
    """Stations m1, m2, … that block when full; in series unless there is a ``routing`` matrix."""
    routing = np.eye(len(services), k=1) if routing is None else np.array(routing)
    built = qc.Network(population=population)
    for k, (service, capacity) in enumerate(zip(services, capacities, strict=True)):
        built.add_station(
            f"m{k + 1}",
            arrivals=None if k else arrivals,
            service=service,
            capacity=capacity,
            when_full="block",
            routes={f"m{j + 1}": float(p) for j, p in enumerate(routing[k]) if p},
            **{key: values[k] for key, values in by_station.items()},
        )
    return built


def line(services, buffer, servers=None, **by_station):
    servers = servers or [1] * len(services)
    capacities = [None, *(buffer + count for count in servers[1:])]
    return network(services, capacities, "saturated", servers=servers, **by_station)


def unlimited_first(rate):
    return network(_rates(1, 1, 1), [None, 2, 2], {"rate": rate})


def _means(*means):
    return [{"mean": mean} for mean in means]


def _rates(*rates):
    return [{"rate": rate} for rate in rates]


def _unit_law(scv):
    """Erlang-2, exponential, or two exponentials with balanced means."""
    if scv <= 1:
        return qc.Erlang(round(1 / scv), mean=1)
    p = (1 + ((scv - 1) / (scv + 1)) ** 0.5) / 2
    return qc.HyperExponential([p, 1 - p], [2 * p, 2 - 2 * p])


def _breakdowns(failing, repairing):
    return {"up": {"rate": failing}, "repair": {"rate": repairing}}


def _figures(flow, width=0.0, **by_station):
    """The network's throughput, and measures listed by station."""
    listed = (
        Figure(f"m{k + 1}", measure, value)
        for measure, values in by_station.items()
        for k, value in enumerate(values)
    )
    return [Figure(None, "throughput", flow, width), *listed]


def _balanced_lines():
    for (count, buffer), flow in EXPONENTIAL.items():
        yield f"line-exp-balanced-{count}-{buffer}", line(_means(1) * count, buffer), _figures(flow)
    for (count, phases, buffer), flow in ERLANG.items():
        built = line([qc.Erlang(phases, mean=1)] * count, buffer)
        yield f"line-erlang-balanced-{count}-{phases}-{buffer}", built, _figures(flow)
    for (count, scv, buffer), estimate in LONG.items():
        built = line([_unit_law(scv)] * count, buffer)
        yield f"line-long-{count}-{scv:g}-{buffer}", built, _figures(*estimate)


def _other_lines():
    yield "line-bowl", line(_means(*BOWL), 0), _figures(0.5671818582)
    # Hopp and Spearman count the jobs that the first machine has finished, the blocked one too.
    flow = 0.03900120009
    for name, means, finished in (
        ("", (21, 20), 1.902520187),
        ("-reversed", (20, 21), 2.097479813),
    ):
        blocked = 1 - flow * means[0]
        figures = _figures(flow, mean_jobs=[1, finished - blocked], blocked_share=[blocked, 0])
        yield f"line-factory-physics{name}", line(_means(*means), 2), figures
    yield (
        "line-factory-physics-erlang",
        line([qc.Erlang(16, mean=21), qc.Erlang(16, mean=20)], 2),
        _figures(0.04721761104, mean_jobs=[1, 1.584456216], blocked_share=[0.00843016824, 0]),
    )
    yield (
        "line-multiserver",
        line(_means(4, 1, 2, 8), 2, servers=[4, 1, 2, 8]),
        _figures(
            0.7576481907,
            mean_jobs=[4, 2.412655572, 2.456222437, 6.409684472],
            blocked_share=[0.9694072373 / 4, 0.1605628588, 0.09037776799 / 2, 0],
        ),
    )


def _open_networks():
    # Batches at rate 1, of geometric size with mean 1.5; the sizes left out weigh under 1e-11.
    sizes = 2 / 3 * 3.0 ** -np.arange(24)
    batches = qc.BMAP([[[-sizes.sum()]], *([[rate]] for rate in sizes)])
    routing = [[0, 0.4, 0.4], [0, 0, 0.5], [0, 0, 0]]
    yield (
        "net-tahilramani",
        network(_rates(2, 2, 2), [5, 4, 3], batches, routing, servers=[1, 3, 1]),
        _figures(
            1.277547631,
            throughput=[1.277547631, 0.5110190526, 0.7665285788],
            mean_jobs=[1.733307475, 0.2631178883, 0.5884863958],
        ),
    )
    yield (
        "open-tandem-mq-2",
        network(_rates(1, 0.9, 1.1), [5, 2, 3], {"rate": 0.7}),
        _figures(
            0.6044522604,
            mean_jobs=[2.379878364, 1.168691624, 0.9554897217],
            blocked_share=[0.2159791262, 0.04294694359, 0],
            loss_probability=[0.1364967709],
        ),
    )
    yield (
        "open-tandem-unlimited-first",
        unlimited_first(0.55),
        _figures(
            0.55,
            mean_jobs=[2.962759366, 1.053691045, 0.8264379865],
            blocked_share=[0.1797355043, 0.1076149955, 0],
        ),
    )
    for (count, scv), (flow, jobs, flow_width, jobs_width) in TANDEMS.items():
        yield (
            f"open-tandem-benchmark-{count}-{scv:g}",
            network([_unit_law(scv)] * count, [3] * count, {"rate": 0.8}),
            [*_figures(flow, flow_width), Figure(None, "mean_jobs", jobs, jobs_width)],
        )


def _closed_networks():
    """The models of Akyildiz (1988)."""
    cycle, star = [[0, 1, 0], [0, 0, 1], [1, 0, 0]], [[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]]
    yield (
        "closed-akyildiz-1-27",
        network(_means(1, 0.5, 1 / 3), [12, 10, 14], None, cycle, 27),
        _figures(
            0.9996890074,
            throughput=[0.9996890074] * 3,
            mean_response=[11.83747647, 1.622020257, 13.54890268],
        ),
    )
    for population, flow, responses in (
        (10, 1.3361712, [1.371886713, 5.354215944, 6.870152435]),
        (12, 1.336101808, [2.469122398, 5.77517173, 7.249286509]),
    ):
        yield (
            f"closed-akyildiz-3-{population}",
            network(_means(0.2, 1.2, 1.4), [8, 7, 6], None, star, population),
            _figures(flow, throughput=[flow, flow / 2, flow / 2], mean_response=responses),
        )


def _unreliable_machines():
    failures = [_breakdowns(0.01, 0.1), _breakdowns(0.02, 0.08)]
    for buffer, (flow, jobs, blocked) in UNRELIABLE.items():
        figures = _figures(flow, mean_jobs=[1, jobs], blocked_share=[blocked, 0])
        yield f"unreliable-two-{buffer}", line(_rates(1, 1.1), buffer, failures=failures), figures
    lone = network(_rates(1), [None], {"rate": 0.6}, failures=[_breakdowns(0.05, 0.25)])
    yield "unreliable-mm1", lone, _figures(0.6, mean_jobs=[3.6])


def cases():
    """Each model as its id, its network, and the list of its ``Figure``s."""
    return itertools.chain(
        _balanced_lines(),
        _other_lines(),
        _open_networks(),
        _closed_networks(),
        _unreliable_machines(),
    )
