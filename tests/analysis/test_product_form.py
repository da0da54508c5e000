"""Product forms with classes, against published values and against a sum over all states."""

import itertools
import math
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore.errors import UnstableError, UnsupportedError

DELAY = "infinite"


def by_visits(means, visits, populations, servers, rates=None, speeds=None, scv=2.5):
    """Jobs go from a router to each station in proportion to their visits. Tables go by class."""
    net = qc.Network()
    hub = {}
    for c, (row, jobs) in enumerate(zip(visits, populations, strict=True)):
        net.add_class(f"c{c}", **({"population": jobs} if jobs else {}))
        total = sum(row) + (not jobs)
        hub[f"c{c}"] = {"routes": {f"s{i}": v / total for i, v in enumerate(row) if v}}
        if not jobs:
            hub[f"c{c}"]["arrivals"] = {"rate": rates[c]}
    net.add_station("hub", service="instant", classes=hub)
    for i, count in enumerate(servers):
        own = {
            f"c{c}": {"service": {"mean": x[i], "scv": scv}} for c, x in enumerate(means) if x[i]
        }
        keys = {"speeds": speeds[i]} if speeds and speeds[i] else {}
        net.add_station(
            f"s{i}", servers=count, discipline="ps", routes={"hub": 1}, classes=own, **keys
        )
    return net


def table(result, key, classes):
    stations = [x for name, x in result.stations.items() if name != "hub"]
    return np.array(
        [
            [getattr(x.classes[f"c{c}"], key) if f"c{c}" in x.classes else 0 for x in stations]
            for c in range(classes)
        ]
    )


# From the tests of Octave's queueing package and of LINE: means, visits, populations, servers,
# arrival rates; then the closed classes' throughputs, and the mean jobs.
PUBLISHED = {
    "mva-lazowska": (
        ([[0.1, 0.3333333333], [0.4, 1]], [[10, 9], [5, 4]], [1, 1], [1, 1]),
        [0.1578947368, 0.1052631579],
        [[0.2105263158, 0.7894736842], [0.2631578947, 0.7368421053]],
    ),
    "mva-schwetman": (
        ([[1, 0, 0.025], [0, 15, 0.5]], [[1, 0, 1], [0, 1, 1]], [15, 5], [DELAY, DELAY, 1]),
        [14.32311512, 0.3137994303],
        [[14.32311512, 0.0, 0.676884885], [0.0, 4.706991455, 0.2930085449]],
    ),
    "mva-jmva": (
        (
            [[5, 0.01, 0.035, 0.035, 0.035, 0.035], [10, 0.1, 0.035, 0.035, 0.035, 0.035]],
            [
                [1, 1.111111111, 0.2777777778, 0.2777777778, 0.2777777778, 0.2777777778],
                [1, 20, 5, 5, 5, 5],
            ],
            [40, 4],
            [DELAY, 1, 1, 1, 1, 1],
        ),
        [7.891588174, 0.277270368],
        [
            [39.45794087, 0.1922617048, 0.0874493558, 0.0874493558, 0.0874493558, 0.0874493558],
            [2.77270368, 1.008197908, 0.05477460315, 0.05477460315, 0.05477460315, 0.05477460315],
        ],
    ),
    "mva-central-server": (
        (
            [[0.01, 0.09, 0.1, 0.08], [0.05, 0.09, 0.1, 0.08]],
            [[1, 0.45, 0.5, 0], [1, 0, 0.5, 0.49]],
            [3, 2],
            [1, 1, 1, 1],
        ),
        [12.15171797, 6.866979724],
        [
            [0.2131847776, 0.7539581226, 2.0328571, 0.0],
            [0.5011069916, 0.0, 1.183981605, 0.3149114035],
        ],
    ),
    "bcmp-insensitive": (
        ([[0.6666666667, 1], [0.2166666667, 1]], [[1, 1], [1, 1]], [2, 2], [DELAY, 1]),
        [0.4629081455, 0.5365281764],
        [[0.3086054303, 1.69139457], [0.1162477716, 1.883752228]],
    ),
    "ps-two-servers": (
        ([[1, 1.5], [2, 2.5]], [[1, 1], [1, 1]], [4, 2], [DELAY, 2]),
        [0.8975018925, 0.2557870832],
        [[0.8975018925, 3.102498107], [0.5115741663, 1.488425834]],
    ),
    "bcmp-mixed": (
        (
            [[0.4, 0.6], [0.8, 1.6], [0.3, 0.5], [0.5, 0.8]],
            [[2.0, 1.0], [2.5, 1.5], [1.0, 0.5], [1.0, 0.4]],
            [0, 0, 1, 1],
            [1, 1],
            [0.5, 0.25, 0, 0],
        ),
        [0.1204111601, 0.08076358297],
        [
            [8.822320117, 5.383259912],
            [11.02790015, 10.76651982],
            [0.5814977974, 0.4185022026],
            [0.624082232, 0.375917768],
        ],
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_networks(name):
    model, throughputs, jobs = PUBLISHED[name]
    result = qc.solve(by_visits(*model))
    assert result.method in ("mva", "jackson")
    assert table(result, "mean_jobs", len(jobs)) == pytest.approx(np.array(jobs), rel=1e-7)
    flows = table(result, "throughput", len(jobs)).sum(axis=1) / np.sum(model[1], axis=1)
    assert flows[-len(throughputs) :] == pytest.approx(throughputs, rel=1e-7)
    assert result.low.to_dict() == result.high.to_dict()


def switching(means, servers, population, tables):
    net = qc.Network()
    net.add_class("c0", population=population)
    net.add_class("c1")
    for i, count in enumerate(servers):
        own = {f"c{c}": {"service": {"mean": means[c][i]}, **tables[i][c]} for c in (0, 1)}
        net.add_station(f"s{i}", servers=count, discipline="ps", classes=own)
    return net


def test_switching_as_in_octave():
    # A job switches before it is routed, so a router behind s0 tells the two moves apart.
    back = [{"routes": {"s0": 1}}] * 2
    first = [{"routes": {"hub": 0.9, "swap": 0.1}}, {"routes": {"hub": 0.8, "swap": 0.2}}]
    net = switching([[0.01, 0.07, 0.1], [0.05, 0.07, 0.1]], [1, 1, 1], 3, [first, back, back])
    onward = {"c0": {"s1": 7 / 9, "s2": 2 / 9}, "c1": {"s1": 3 / 8, "s2": 5 / 8}}
    net.add_station("hub", service="instant", classes={c: {"routes": x} for c, x in onward.items()})
    swaps = {"c0": {"becomes": {"c1": 1}}, "c1": {"becomes": {"c0": 1}}}
    net.add_station("swap", service="instant", routes={"s0": 1}, classes=swaps)
    result = qc.solve(net, "mva")
    jobs = [[0.1847610944, 1.175194735, 0.4116951076], [0.4619027359, 0.2518274431, 0.5146188845]]
    flows = [[12.60888617, 8.826220316, 2.521777233], [6.304443083, 1.891332925, 3.152221541]]
    assert table(result, "mean_jobs", 2)[:, :3] == pytest.approx(np.array(jobs), rel=1e-7)
    assert table(result, "throughput", 2)[:, :3] == pytest.approx(np.array(flows), rel=1e-7)


def test_switching_as_in_line():
    first = [{"routes": {"s0": 0.3, "s1": 0.1, "swap": 0.6}}, {"routes": {"s1": 1}}]
    second = [
        {"becomes": {"c1": 0.8}, "routes": {"s0": 1}},
        {"becomes": {"c0": 1}, "routes": {"s0": 1}},
    ]
    net = switching([[2 / 3, 0.19], [0.2166666667, 1.0]], [DELAY, 1], 4, [first, second])
    swap = {"c0": {"becomes": {"c1": 1}}}
    net.add_station("swap", service="instant", routes={"s0": 1}, classes=swap)
    result = qc.solve(net, "mva")
    jobs = [[0.9307791055, 0.07783527258], [0.2057021823, 2.78568344]]
    flows = [[1.396168658, 0.1396168658], [0.9493946876, 0.9493946876]]
    assert table(result, "mean_jobs", 2)[:, :2] == pytest.approx(np.array(jobs), rel=1e-7)
    assert table(result, "throughput", 2)[:, :2] == pytest.approx(np.array(flows), rel=1e-7)


def test_open_classes_as_in_bolch():
    rates = [[8, 12, 16], [24, 32, 36]]
    routing = [
        [[0, 0.4, 0.3], [0.6, 0, 0.4], [0.5, 0.5, 0]],
        [[0, 0.3, 0.6], [0.7, 0, 0.3], [0.4, 0.6, 0]],
    ]
    net = qc.Network()
    for c in (0, 1):
        net.add_class(f"c{c}")
    for i in range(3):
        own = {
            f"c{c}": {
                "service": {"rate": rates[c][i]},
                "routes": {f"s{j}": p for j, p in enumerate(routing[c][i]) if p},
                "arrivals": None if i else {"rate": 1},
            }
            for c in (0, 1)
        }
        net.add_station(f"s{i}", discipline="ps", classes=own)
    result = qc.solve(net)
    jobs = np.array([[2.5, 0.3425489898, 0.185301631], [2.5, 0.4511620842, 0.361564158]])
    assert result.method == "jackson"
    assert table(result, "mean_jobs", 2) == pytest.approx(jobs, rel=1e-7)
    assert result.classes["c1"].mean_response == pytest.approx(jobs[1].sum(), rel=1e-7)


def first_station_by_enumeration(demands, populations, servers, speeds, most_open):
    """The chance of each (closed jobs..., open jobs) there. The last row of demands is open."""

    def weight(i, counts):
        pace = speeds[i] or [1]
        value = float(math.factorial(sum(counts)))
        for n in range(1, sum(counts) + 1):
            value /= (n if servers[i] == DELAY else min(n, servers[i])) * pace[
                min(n, len(pace)) - 1
            ]
        for row, n in zip(demands, counts, strict=True):
            value *= row[i] ** n / math.factorial(n)
        return value

    def closed_weight(i, counts):
        return sum(weight(i, (*counts, m)) for m in range(most_open))

    chances = {}
    for here in itertools.product(*(range(n + 1) for n in populations)):
        left = np.subtract(populations, here).tolist()
        rest = sum(
            closed_weight(1, second) * closed_weight(2, np.subtract(left, second).tolist())
            for second in itertools.product(*(range(n + 1) for n in left))
        )
        chances |= {(*here, m): rest * weight(0, (*here, m)) for m in range(most_open)}
    return np.array(list(chances)), np.array(list(chances.values())) / sum(chances.values())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    populations=st.lists(st.integers(1, 3), min_size=0, max_size=2),
    servers=st.lists(st.sampled_from([1, 2, 4, DELAY]), min_size=3, max_size=3),
    speeds=st.lists(st.sampled_from([None, [1, 0.8, 1.3], [2.0]]), min_size=3, max_size=3),
    mixed=st.booleans(),
)
def test_matches_the_sum_over_all_states(seed, populations, servers, speeds, mixed):
    classes, rate = len(populations) + 1, 0.2 * (mixed or not populations)
    means = np.random.default_rng(seed).uniform(0.1, 1, (classes, 3))
    used = classes - (not rate)
    model = means[:used].tolist(), [[1, 1, 1]] * used, [*populations, 0][:used], servers
    station = qc.solve(by_visits(*model, [rate] * used, speeds)).stations["s0"]
    means[-1] *= rate
    states, chances = first_station_by_enumeration(
        means.tolist(), populations, servers, speeds, 32 if rate else 1
    )
    total = states.sum(axis=1)
    attention = np.minimum(1, (99 if servers[0] == DELAY else servers[0]) / np.maximum(total, 1))
    parts = [(station.classes[f"c{c}"], states[:, c]) for c in range(used)]
    for part, jobs in [(station, total), *parts]:
        mean = chances @ jobs
        assert part.mean_jobs == pytest.approx(mean, rel=1e-9)
        assert part.var_jobs == pytest.approx(chances @ (jobs - mean) ** 2, rel=1e-8)
        waiting = chances @ (jobs * (1 - attention))
        assert part.mean_wait * part.throughput == pytest.approx(waiting, abs=1e-10)
        ours = part.jobs_distribution[:6]
        assert ours == pytest.approx(np.bincount(jobs, chances, 6)[: len(ours)], abs=1e-10)


def pool(users, servers, classes, **keys):
    """Equal classes, which together are one."""
    net = qc.Network(population=None if classes else users)
    for c in range(classes):
        net.add_class(f"c{c}", population=users // classes)
    think = {"mean": 0.9 * users / servers}
    net.add_station("users", service=think, servers=DELAY, routes={"pool": 1})
    net.add_station("pool", service={"mean": 1}, servers=servers, routes={"users": 1}, **keys)
    return net


@pytest.mark.parametrize(("users", "servers", "classes"), [(12, 3, 3), (600, 200, 2), (5000, 9, 1)])
def test_equal_classes_keep_the_digits_of_one(users, servers, classes):
    one = qc.solve(pool(users, servers, 0)).stations["pool"]
    result = pickle.loads(pickle.dumps(qc.solve(pool(users, servers, classes), "mva")))
    split = result.stations["pool"]
    assert split.to_dict() == pytest.approx(one.to_dict(), rel=1e-8)
    assert split.jobs_distribution == pytest.approx(one.jobs_distribution, abs=1e-10)
    assert split.departure_scv == pytest.approx(one.departure_scv)
    for part in (split, split.classes["c0"]):
        assert part.wait_probability == pytest.approx(one.wait_probability)
        assert part.response_quantile(0.99) == pytest.approx(one.response_quantile(0.99))


def test_a_class_waits_for_the_jobs_of_the_others_only():
    net = qc.Network()
    net.add_class("lone", population=1, path=["think", "cpu"])
    net.add_class("flow", arrivals={"rate": 0.6}, path=["cpu"])
    net.add_station("think", service=qc.Deterministic(3), servers=DELAY)
    net.add_station("cpu", service={"rate": 1})
    for method in ("mva", "jackson"):
        lone = qc.solve(net, method).stations["cpu"].classes["lone"]
        assert lone.response_quantile(0.9) == pytest.approx(math.log(10) / 0.4)
        assert lone.wait_probability == pytest.approx(0.6)


def test_a_path_that_comes_back_and_a_mixture_of_delays():
    net = qc.Network()
    net.add_class("a", arrivals={"rate": 0.2}, path=["cpu", "wire", "cpu"])
    net.add_class("b", arrivals={"rate": 0.1}, path=["cpu", "wire"])
    net.add_station("cpu", service={"rate": 1})
    own = {"b": {"service": qc.Deterministic(50)}}
    net.add_station("wire", service={"mean": 1}, servers=DELAY, classes=own)
    result = qc.solve(net)
    twice = result.stations["cpu"].classes["a"]
    assert (twice.mean_jobs, twice.var_jobs) == pytest.approx((0.8, 0.8 * 1.8))
    assert twice.jobs_distribution[:2] == pytest.approx([1 / 1.8, 0.8 / 1.8**2])
    assert result.classes["a"].mean_response == pytest.approx(5)
    assert result.stations["wire"].response_quantile(0.5) == pytest.approx(math.log(4))


def test_a_router_changes_nothing():
    net = pool(10, 2, 0)
    plain = qc.solve(net)
    net.update_station("pool", routes={"router": 1})
    net.add_station("router", service="instant", routes={"users": 1})
    routed = qc.solve(net)
    assert routed.network.to_dict() == pytest.approx(plain.network.to_dict())
    assert routed.stations["router"].mean_jobs == routed.stations["router"].wait_quantile(0.9) == 0
    with pytest.warns(qc.QcoreWarning):
        ours, theirs = (x.network.response_quantile(0.9) for x in (routed, plain))
    assert ours == pytest.approx(theirs)


def test_speeds_can_stand_for_servers():
    servers = qc.solve(pool(40, 3, 2)).stations["pool"]
    net = pool(40, 3, 2)
    net.update_station("pool", servers=1, speeds=[1, 2, 3])
    speeds = qc.solve(net).stations["pool"]
    assert (speeds.mean_jobs, speeds.var_jobs) == pytest.approx(
        (servers.mean_jobs, servers.var_jobs)
    )
    assert speeds.utilization == pytest.approx(1 - servers.jobs_distribution[0])
    with pytest.raises(UnsupportedError, match="'pool' has speeds"):
        speeds.wait_quantile(0.9)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"service": {"mean": 1, "scv": 2}}, "is not exponential"),
        ({"classes": {"c0": {"service": {"mean": 2}}}}, "depends on their class"),
        (
            {"discipline": "ps", "service": qc.MAP([[-3, 1], [0.1, -1]], [[2, 0], [0, 0.9]])},
            "correlated",
        ),
    ],
)
def test_what_breaks_the_product_form_is_refused(keys, reason):
    net = pool(6, 2, 2)
    net.update_station("pool", **keys)
    with pytest.raises(UnsupportedError, match=f"'pool'.*{reason}"):
        qc.solve(net, "mva")


def test_the_last_speed_decides_stability():
    net = qc.Network()
    net.add_station("cpu", arrivals={"rate": 1}, service={"rate": 2}, speeds=[1, 1, 0.4])
    with pytest.raises(UnstableError, match="'cpu'.*1.25"):
        qc.solve(net, "jackson")


@pytest.mark.parametrize("discipline", ["fcfs", "lcfs"])
def test_queues_with_speeds_and_feedback_match_the_chain(discipline):
    net = pool(4, 2, 2, discipline=discipline, speeds=[1, 0.7, 1.4])
    net.update_station("pool", classes={"c0": {"routes": {"pool": 0.6, "users": 0.4}}})
    ours, chain = (qc.solve(net, method).stations["pool"] for method in ("mva", "exact"))
    for name, part in chain.classes.items():
        assert ours.classes[name].to_dict() == pytest.approx(part.to_dict(), rel=1e-7)


def test_a_flow_through_a_tandem_has_an_erlang_response():
    net = qc.Network()
    for name in "ab":
        net.add_class(name, arrivals={"rate": 0.5}, path=["first", "router", "second"])
    for name, service in (("first", {"rate": 2}), ("router", "instant"), ("second", {"rate": 2})):
        net.add_station(name, service=service)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qc.QcoreWarning)
        time = qc.solve(net, "jackson").classes["a"].response_quantile(0.9)
    assert time == pytest.approx(qc.Erlang(2, mean=2).quantile(0.9), rel=1e-3)
