"""Every public function meets bad input with a qcore error, or gives an answer without NaN.

Each call below is valid. Its arguments are spoilt one at a time.
"""

import dataclasses
import functools
import inspect
import math
import warnings

import numpy as np
import pytest

import qcore as qc

D0, D1 = np.array([[-3.0, 1.0], [0.5, -1.0]]), np.array([[1.5, 0.5], [0.0, 0.5]])
BURSTY, ERLANG = qc.MAP(D0, D1), qc.Erlang(2, rate=2.0)
SLOTTED, BATCHES = qc.MMBP(0.9, 0.8, 0.5, 0.1), qc.BMAP([D0, D1 / 2, D1 / 2])
GAPS = np.random.default_rng(1).lognormal(size=60)
BLOCKS = {"down": 3 * np.eye(2), "local": D0 - 3 * np.eye(2), "up": D1}
BOUNDARY = {"boundary_down": 3 * np.eye(2), "boundary_local": D0, "boundary_up": D1}
TOP = {"top_down": 3 * np.eye(2), "top_local": D0 + D1 - 3 * np.eye(2), "top_up": D1}
JUMPS = {**BLOCKS, "up": [D1 / 2, D1 / 2]}
QUEUE, FINITE = qc.solve_queue(BURSTY, ERLANG), qc.solve_queue(BURSTY, ERLANG, 4)
MOMENTS = qc.fit.JointMoments.of(BURSTY, 2)


def network():
    net = qc.Network()
    net.add_station("a", arrivals=qc.Exponential(1.0), service=ERLANG, capacity=3)
    net.add_station("b", service=qc.Exponential(3.0), capacity=2)
    net.add_route("a", "b", 0.5)
    return net


NET = network()
LAWS = [qc.Gamma, qc.Lognormal, qc.Normal, qc.Pareto, qc.Weibull]
PROCESSES = [
    *(law(mean=1.0, scv=0.5) for law in LAWS),
    *(BURSTY, ERLANG, SLOTTED, BATCHES, qc.MEP(D0, D1), qc.Trace(GAPS), qc.Exponential(2.0)),
    *(qc.Deterministic(1.0), qc.Uniform(0.0, 2.0), qc.Geometric(mean=3.0)),
    *(qc.HyperExponential([0.5, 0.5], [1.0, 3.0]), qc.HypoExponential([1.0, 3.0])),
    qc.departures.truncated(QUEUE, 3),
]
QUEUES = [
    QUEUE,
    FINITE,
    qc.solve_queue(BURSTY, ERLANG, servers="infinite"),
    qc.solve_queue(BATCHES, qc.Exponential(4.0), 5),
    qc.solve_queue(SLOTTED, qc.Geometric(mean=2.0), 5),
]
RESULTS = [qc.solve(NET, "multiscale"), qc.solve(NET, "exact"), qc.simulate(NET, completions=2000)]
CHAINS = [
    qc.qbd.solve_finite(**BLOCKS, levels=5),
    qc.qbd.solve_infinite(**BLOCKS),
    qc.qbd.solve_mg1(**JUMPS),
]


def call(function, *args, **options):
    return function, args, options


def edit(method, *args, **options):
    """A call on a network of its own."""

    @functools.wraps(getattr(NET, method))
    def on_a_copy(*args, **options):
        return getattr(NET.copy(), method)(*args, **options)

    return on_a_copy, args, options


def methods(owners, **arguments):
    return [
        call(getattr(owner, name), *args)
        for owner in owners
        for name, args in arguments.items()
        if hasattr(owner, name)
    ]


CALLS = [
    *(call(law, mean=1.0, scv=0.5) for law in LAWS),
    call(qc.BMAP, [D0, D1]),
    call(qc.MAP, D0, D1),
    call(qc.MEP, D0, D1),
    call(qc.MMBP, 0.9, 0.8, 0.5, 0.1),
    call(qc.MMPP, D0 + D1, np.array([1.0, 2.0])),
    call(qc.Deterministic, 1.0),
    call(qc.Erlang, 2, rate=1.0),
    call(qc.Exponential, mean=1.0),
    call(qc.Geometric, mean=2.0),
    call(qc.HyperExponential, np.array([0.5, 0.5]), np.array([1.0, 2.0])),
    call(qc.HypoExponential, np.array([1.0, 2.0])),
    call(qc.PhaseType, np.array([0.5, 0.5]), D0),
    call(qc.Sampler, lambda rng: 1.0),
    call(qc.Trace, GAPS),
    call(qc.Uniform, 0.5, 2.0),
    call(qc.merge, BURSTY, ERLANG),
    *methods(
        PROCESSES,
        autocorrelation=[np.array([1, 2])],
        count_autocorrelation=[np.array([1, 2])],
        cdf=[np.array([0.5, 1.0])],
        pdf=[np.array([0.5, 1.0])],
        quantile=[0.5],
        log_likelihood=[np.array([0.5, 1.0])],
        moment=[2],
        joint_moment=[1, 1],
        index_of_dispersion=[2.0],
        power_spectrum=[0.1],
        sample=[3],
        split=[0.5],
    ),
    *(call(process.scaled, mean=2.0) for process in PROCESSES),
    call(qc.load, "model.toml"),
    call(qc.load_process, "process.toml"),
    call(qc.read_trace, "gaps.txt"),
    call(qc.save, NET, "saved.toml"),
    call(qc.example, "generated", stations=3, seed=1, feedback=False),
    call(qc.example, "server-group", rate=1.0),
    call(qc.Network),
    call(qc.Network.from_dict, NET.to_dict()),
    edit("add_station", "c", service=ERLANG),
    edit("update_station", "a", capacity=3, servers=1, routes={}, arrivals=BURSTY),
    edit("add_route", "b", "a", 0.5),
    edit("add_overflow", "a", "b", 0.5),
    call(qc.solve, NET),
    *(
        call(qc.solve, NET, method, tol=1e-6, max_iter=50)
        for method in ("multiscale", "fifiqueues", "three-moments", "joint-moments", "truncation")
    ),
    call(qc.simulate, NET, completions=500, max_completions=None),
    call(qc.compare, NET, ["exact"], completions=500),
    call(qc.sweep, NET, {"a.capacity": [2, 3]}),
    call(qc.bench, ["auto"], families=["dense"], sizes=[2], loads=[0.5], timeout=5.0),
    call(qc.size, NET, "a.capacity", "a.loss_probability<=0.05"),
    call(qc.solve_queue, BURSTY, ERLANG, 4),
    call(qc.solve_queue, BATCHES, qc.Exponential(4.0), 4),
    call(qc.solve_queue, SLOTTED, qc.Geometric(mean=2.0), 4),
    *methods(
        [*QUEUES, *(r.stations["b"] for r in RESULTS), *(r.network for r in RESULTS)],
        departure_moment=[2],
        loss_moment=[2],
        **{f"{time}_{what}": [1] for time in ("wait", "response") for what in ("cdf", "moment")},
        wait_quantile=[0.9],
        response_quantile=[0.9],
    ),
    call(qc.fit.JointMoments, MOMENTS.moments, MOMENTS.joint),
    call(qc.fit.JointMoments.of, BURSTY, 2),
    call(MOMENTS.merge, MOMENTS, 2),
    call(MOMENTS.reduced, 1),
    call(qc.fit.automatic, GAPS, 2),
    call(qc.fit.coxian, GAPS, 2),
    call(qc.fit.rank, GAPS, 1, held_out=GAPS),
    call(qc.fit.markovian_arrivals(GAPS, 2).score, GAPS),
    call(qc.fit.exponential_autocovariance, BURSTY),
    call(qc.fit.feldmann_whitt, qc.Pareto(mean=1.0, scv=4.0), 3),
    call(qc.fit.hyper_erlang, GAPS, 2),
    call(qc.fit.hyperexponential, GAPS, 2),
    call(qc.fit.joint_moments, BURSTY, 2),
    call(qc.fit.lumped, BURSTY),
    call(qc.fit.markovian_arrivals, GAPS, 2, max_iter=5),
    call(qc.fit.mmbp, SLOTTED),
    call(qc.fit.mmbp, rate=0.3, scv=2.0, autocorrelation=0.1, count_autocorrelation=0.1),
    call(qc.fit.moments, mean=1.0, scv=2.0),
    call(qc.fit.time_scales, GAPS, 1),
    call(qc.qbd.fundamental_matrices, **BLOCKS),
    call(qc.qbd.solve_finite, **BLOCKS, **BOUNDARY, **TOP, levels=5),
    call(qc.qbd.solve_infinite, **BLOCKS, **BOUNDARY),
    call(qc.qbd.solve_mg1, **JUMPS),
    *methods(CHAINS, level=[2], tail_probability=[2], tail=[2], etaqa=[2]),
    call(qc.departures.condensed, FINITE, [(2, 3)]),
    call(qc.departures.coupling_wait, qc.solve_queue(qc.Exponential(1.0), ERLANG)),
    call(qc.departures.decay_eigenvalue, QUEUE, 3),
    call(qc.departures.decay_rate, QUEUE, 3),
    call(qc.departures.exact, FINITE),
    call(qc.departures.exponential_autocovariance, QUEUE),
    call(qc.departures.losses, FINITE),
    call(qc.departures.moment_matched, QUEUE, 2),
    call(qc.departures.moments, QUEUE, 2),
    call(qc.departures.renewal, QUEUE),
    call(qc.departures.truncated, QUEUE, 3),
    call(qc.departures.truncation_level, QUEUE),
]

ODD_VALUES = [
    *(
        None,
        True,
        "",
        "text",
        "1",
        b"1",
        1j,
        object(),
        lambda *_: None,
        {},
        {"x": None},
        {1: 2},
        {1.0},
    ),
    *(0, -1, 0.5, 5e-324, 1e-300, 1e300, 10**30, 10**400, math.nan, math.inf, -math.inf),
    *([], [[]], [None], ["a"], [[1.0], [1.0, 2.0]], [math.nan, 1.0], (0.0, 0.0), [1e308, 1e308]),
    *(np.empty(0), np.empty((0, 0)), np.array(2.0), np.ones(3), np.ones((2, 3))),
    *(np.ones((2, 2, 2)), np.array(["a", "b"]), np.zeros(2, "M8[s]"), np.zeros(2, "f8,f8")),
    *(qc.Deterministic(1.0), qc.Sampler(lambda rng: 1.0), SLOTTED, BATCHES, qc.Network()),
    *QUEUES[1:],
]


def layouts(array):
    """The same numbers, lying differently in memory."""
    read_only = array.copy()
    read_only.flags.writeable = False
    unaligned = np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)
    strided = np.repeat(array, 2, axis=-1)[..., ::2]
    backwards = array[::-1].copy()[::-1]
    types = [array.astype(dtype) for dtype in (">f8", np.longdouble, object)]
    return [read_only, unaligned, strided, backwards, np.asfortranarray(array), *types]


def spoilt(array):
    shapes = [array[:1], array[..., :1], array[None], array.ravel(), array.T]
    types = [array.astype(dtype) for dtype in (np.float16, np.int8, bool, complex, str)]
    scales = [array * factor for factor in (0, -1, 1e-300, 1e300)]
    entries = [np.where(array == array.max(), x, array) for x in (math.nan, math.inf, 1e308, 0)]
    return [*shapes, *types, *scales, *entries, np.ma.masked_equal(array, array.max())]


def numbers_in(answer):
    if isinstance(answer, qc.Process) and not isinstance(answer, qc.Sampler):
        return [answer.mean, answer.scv]
    if dataclasses.is_dataclass(answer):
        answer = {f.name: getattr(answer, f.name) for f in dataclasses.fields(answer) if f.repr}
    if isinstance(answer, dict):
        answer = list(answer.values())
    if isinstance(answer, list | tuple):
        return [x for part in answer for x in numbers_in(part)]
    return np.ravel(answer).tolist() if isinstance(answer, float | np.ndarray) else []


def variations(function, args, options):
    """Each argument's name and value, and a function that makes the call with another value."""
    bound = inspect.signature(function).bind(*args, **options)
    bound.apply_defaults()
    args, options = bound.args, bound.kwargs
    for i, given in enumerate(args):
        yield i, given, lambda value, i=i: function(*args[:i], value, *args[i + 1 :], **options)
    for key, given in options.items():
        yield key, given, lambda value, key=key: function(*args, **{**options, key: value})


def fault(attempt, value):
    try:
        return "NaN" if np.isnan(numbers_in(attempt(value))).any() else None
    except qc.QcoreError:
        return None
    except Exception as error:
        return repr(error)


def title(case):
    owner = getattr(case[0], "__self__", None)
    return (f"{type(owner).__name__}." if owner is not None else "") + case[0].__name__


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qc.save(NET, "model.toml")
    qc.save(BURSTY, "process.toml")
    np.savetxt("gaps.txt", GAPS)
    warnings.simplefilter("ignore", qc.QcoreWarning)


@pytest.mark.parametrize("case", CALLS, ids=title)
def test_bad_arguments(case):
    faults = [
        f"{name} = {value!r:.50}: {found:.150}"
        for name, given, attempt in variations(*case)
        for value in ODD_VALUES + (spoilt(given) if isinstance(given, np.ndarray) else [])
        if (found := fault(attempt, value))
    ]
    assert not faults, "\n".join(faults)


def takes_arrays(case):
    return any(isinstance(value, np.ndarray) for value in (*case[1], *case[2].values()))


@pytest.mark.parametrize("case", list(filter(takes_arrays, CALLS)), ids=title)
def test_layout_in_memory_changes_nothing(case):
    for _, given, attempt in variations(*case):
        for value in layouts(given) if isinstance(given, np.ndarray) else ():
            try:
                expected = numbers_in(attempt(given))
            except qc.UnsupportedError:
                continue
            np.testing.assert_allclose(numbers_in(attempt(value)), expected, rtol=1e-9, atol=1e-14)
