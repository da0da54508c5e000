"""The steps of the multiscale method against plain NumPy. Numbers are from docs/multiscale.md."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, linalg

import qcore as qc
from qcore._kernels import multiscale as kernel
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.multiscale.clusters import finding
from qcore.analysis.multiscale.grid import EFFORTS
from qcore.analysis.multiscale.method import Multiscale
from qcore.network.model import graph_of

ROOT = Path(__file__).parents[2]
HEADER = (ROOT / "pyx/multiscale/constants.h").read_text(encoding="utf-8")
TUNED = {k: float(v) for k, v in re.findall(r"#define QC_(\w+) ([\d.e-]+)\n", HEADER)}
BURSTY = qc.MMPP([[-0.05, 0.05], [0.02, -0.02]], [2.0, 0.4])
# Its c3 is not symmetric, since it looks different in reversed time.
CYCLIC = qc.MMPP([[-0.3, 0.3, 0], [0, -0.1, 0.1], [0.5, 0, -0.5]], [3.0, 0.2, 1.0])
SINK = {"service": {"rate": 1.5}, "capacity": 9}
RELAY = {"service": {"rate": 1e7}, "capacity": 3}


def stationary(Q):
    return np.linalg.solve((Q + 1).T, np.ones(len(Q)))


def profile(Q, D1, grid):
    """The rate, c2 and c3 of the events D1, from the densities of one, two and three of them."""
    pi = stationary(Q)
    rate, limit = pi @ D1.sum(axis=1), np.outer(np.ones(len(Q)), pi)
    # The transforms of exp(Qx) less its limit.
    decay = [np.linalg.solve(s * np.eye(len(Q)) - Q + limit, np.eye(len(Q)) - limit) for s in grid]
    left, right = np.array([pi @ D1 @ R for R in decay]), np.array(decay) @ D1.sum(axis=1)
    outer_pair = left @ right.T
    return rate, left @ D1.sum(axis=1), left @ D1 @ right.T - rate * outer_pair


def queue_chain(arrivals, service, capacity):
    """The generator of a MAP/PH/1 queue, and the rates of its departures and of its refusals."""
    a, b, levels = np.eye(arrivals.phases), np.eye(service.phases), capacity + 1
    busy, full = np.diag(np.arange(levels) > 0), np.diag(np.arange(levels) == capacity)
    departures = np.kron(np.eye(levels, k=-1), np.kron(a, service.D1))
    refusals = np.kron(full, np.kron(arrivals.D1, b))
    rest = (
        np.kron(np.eye(levels), np.kron(arrivals.D0, b))
        + np.kron(np.eye(levels, k=1), np.kron(arrivals.D1, b))
        + np.kron(busy, np.kron(a, service.D0))
    )
    return rest + departures + refusals, departures, refusals


class Recorded(Multiscale):
    """Solves a network, and keeps each station's last arrivals and visit."""

    keeps_responses = True

    def __init__(self, **stations):
        super().__init__(graph_of(qc.Network.from_dict({"stations": stations})), EFFORTS[1])
        self.arrivals, self.visits, self.unusual = {}, {}, set(range(len(stations)))
        decompose(self, tol=1e-9)

    def serve(self, station, stream):
        self.arrivals[station], self.visits[station] = stream, super().serve(station, stream)
        return self.visits[station]

    def target(self, station):
        return self.network.target(station, self.arrivals[station])

    def cumulants(self, stream, window=slice(None)):
        c2, c3 = kernel.cumulants(stream, len(self.grid))
        return stream.rate, c2[window], c3[window, window]


def assert_same(ours, expected, tol=1e-8):
    if isinstance(ours, dict):
        ours = ours["rate"], ours["c2"], ours["c3"]
    for x, y in zip(ours, expected, strict=True):
        assert_allclose(x, y, rtol=tol, atol=tol * np.abs(y).max())


def inner(target):
    """The frequencies that count in full."""
    places = target["window"].start + np.flatnonzero(target["presence"] == 1)
    return slice(places[0], places[-1] + 1)


def spline(values, position):
    nodes, values = np.arange(-2, len(values) + 2), np.pad(values, 2, "edge")
    return interpolate.CubicHermiteSpline(nodes, values, np.gradient(values))(position)


def both(h):
    return np.sqrt(np.outer(h, h))


@given(st.integers(0, 10**6), st.integers(2, 5))
def test_cumulants_of_sources_merged_and_split(seed, phases):
    rng, grid = np.random.default_rng(seed), 30 * 3.0 ** -np.arange(9)
    D0, D1 = rng.exponential(size=(2, 2, phases, phases)) ** 3
    D0 -= (D0 + D1).sum(axis=2)[..., None] * np.eye(phases)
    Q, eye = D0 + D1, np.eye(phases)
    first, second = (kernel.source(None, D0[k], D1[k], stationary(Q[k]), grid) for k in (0, 1))
    assert_same((first.rate, *kernel.cumulants(first, 9)), profile(Q[0], D1[0], grid))
    merged = kernel.merge([first.split(0.3), second], 9)
    product = np.kron(Q[0], eye) + np.kron(eye, Q[1])
    events = np.kron(0.3 * D1[0], eye) + np.kron(eye, D1[1])
    assert_same((merged.rate, *kernel.cumulants(merged, 9)), profile(product, events, grid))


def test_cumulants_of_an_on_off_source_have_their_closed_form():
    peak, on, switching, grid = 2.0, 0.25, 0.4, np.array([3.0, 0.5, 0.01])
    Q = switching * np.array([[on - 1, 1 - on], [on, -on]])
    D1 = np.diag([peak, 0])
    stream = kernel.source(None, Q - D1, D1, np.array([on, 1 - on]), grid)
    variance, pole = peak**2 * on * (1 - on), 1 / (grid + switching)
    skew = variance * peak * (1 - 2 * on)
    assert_same(kernel.cumulants(stream, 3), (variance * pole, skew * np.outer(pole, pole)))


@pytest.mark.parametrize("service", [qc.Erlang(3, rate=1), qc.fit.moments(rate=1.2, scv=4)])
def test_cumulants_and_gains_of_departures_and_refusals(service):
    first = {"arrivals": CYCLIC, "service": service, "capacity": 5}
    method = Recorded(a={**first, "routes": {"b": 1}, "overflow": {"c": 1}}, b=SINK, c=SINK)
    window, visit = inner(method.target(0)), method.visits[0]
    grid, (Q, *outlets) = method.grid[window], queue_chain(CYCLIC, service, 5)
    pi, width = stationary(Q), len(Q) // 6
    # (25)
    c2 = method.cumulants(method.arrivals[0])[1]
    mates = 2 * spline(c2, math.log(method.grid[0] / service.rate / TUNED["BURST_PACE"], 3))
    x = (mates := mates / CYCLIC.rate) / TUNED["LARGE_BURST"]
    burst = mates / (1 + mates) * x * x * (3 - 2 * x)
    arriving = np.kron(np.eye(6), np.kron(CYCLIC.D1, np.eye(service.phases))) / CYCLIC.rate
    seen = (1 - burst) * pi + burst * pi @ arriving
    moved = np.concatenate([np.zeros(width), seen[:-width]])
    moved[-width:] += seen[-width:]
    at_once = 0, seen[-width:].sum()
    for kind, stream in enumerate((visit.departures, visit.refused)):
        assert_same(method.cumulants(stream, window), profile(Q, outlets[kind], grid))
        rates = outlets[kind].sum(axis=1)
        later = [(moved - seen) @ np.linalg.solve(s * np.eye(len(Q)) - Q, rates) for s in grid]
        gains = np.clip(np.add(later, at_once[kind]), 0, 1)
        assert_allclose(method.network.gains(0)[kind, window], gains, atol=1e-8)


@pytest.mark.parametrize("most", [1, 2, 7])
def test_balanced_truncation_is_the_square_root_algorithm(most):
    s, rate = 10 * 3.0 ** -np.arange(11), 1.3
    c2 = 0.02 / (s + 0.004) - 0.1 / (s + 0.15) + 2 / (s + 3)
    index = 1 + 2 * c2 / rate
    weights = np.exp(-(np.log(s / 0.1) ** 2) / 20) / (rate * index)
    # (14)
    A, c, J = -np.diag(s), np.sqrt(s), np.maximum(index, 1)
    rows = c / np.add.outer(s, s) / J[:, None]
    ridge = np.diag(np.sqrt(TUNED["EXPANSION_RIDGE"] / s) / J)
    b = np.linalg.lstsq(np.vstack([rows, ridge]), np.append(c2 / J, 0 * s), rcond=None)[0]
    # (15) and (16), from the factors of the two Gramians
    observed = np.linalg.cholesky(linalg.solve_continuous_lyapunov(A.T, -np.outer(c, c)))
    reached = weights * np.sqrt(s) * b[:, None] / np.add.outer(s, s)
    U, sigma, Vt = np.linalg.svd(observed.T @ reached)
    k = min(most, (sigma > TUNED["WEAKEST_MODE"]).sum())
    left, right = (observed @ U[:, :k]).T, reached @ Vt[:k].T / sigma[:k]
    x = np.minimum((sigma[:k] / max(sigma[k], TUNED["WEAKEST_MODE"]) - 1) / TUNED["TAPER"], 1)
    taper = x * x * (3 - 2 * x)
    A = left @ A @ right * np.where(np.eye(k), 1, np.outer(taper, taper))
    A -= np.diag(TUNED["TAPER_DAMPING"] * (1 - taper) * (Vt[:k] ** 2 @ s))
    A -= TUNED["WINDOW_DAMPING"] * s[-1] * np.eye(k)

    def response(A, b, c):
        return np.array([c @ np.linalg.solve(x * np.eye(len(A)) - A, b) for x in s])

    ours = kernel.balanced_truncation(s, c2, rate, weights, most)
    assert len(ours[0]) == k
    assert np.linalg.eigvals(ours[0]).real.max() < 0
    assert_allclose(response(*ours), response(A, taper * (left @ b), taper * (c @ right)), 1e-6)
    if k < most:  # nothing strong was left out
        assert_allclose(1 + 2 * response(*ours) / rate, index, rtol=0.03)


def test_the_whole_fit_recovers_a_small_map():
    method = Recorded(a={"arrivals": BURSTY, "service": {"rate": 1}, "capacity": 10})
    inflow = method.network.inflow(0, method.arrivals[0], False, 0)
    flat = inflow.matrices()
    D0, D1 = flat.reshape(2, math.isqrt(len(flat) // 2), -1)
    grid = method.grid[method.target(0)["window"]]
    assert_same(profile(D0 + D1, D1, grid), profile(BURSTY.D0 + BURSTY.D1, BURSTY.D1, grid), 0.02)


FIRST = {"arrivals": CYCLIC, "service": qc.Erlang(2, rate=1.2), "capacity": 5}


def test_paths_that_meet_again_at_once_restore_the_stream():
    relay = {**RELAY, "routes": {"d": 1}}
    method = Recorded(a={**FIRST, "routes": {"b": 0.3, "c": 0.7}}, b=relay, c=relay, d=SINK)
    target = method.target(3)
    whole = method.cumulants(method.visits[0].departures, target["window"])
    assert_same(target, whole, 1e-3)
    merged = method.cumulants(method.arrivals[3], target["window"])
    assert_allclose(merged[1], (0.3**2 + 0.7**2) * whole[1], rtol=1e-3)


def test_departures_and_refusals_that_meet_are_one_process():
    method = Recorded(
        a={**FIRST, "routes": {"b": 0.8}, "overflow": {"b": 0.5}},
        b={"service": {"rate": 1.2}, "capacity": 5},
    )
    target, own = method.target(1), inner(method.target(0))
    part = slice(own.start - target["window"].start, own.stop - target["window"].start)
    assert part.start >= 0
    Q, departures, refusals = queue_chain(CYCLIC, FIRST["service"], 5)
    ours = target["rate"], target["c2"][part], target["c3"][part, part]
    assert_same(ours, profile(Q, 0.8 * departures + 0.5 * refusals, method.grid[own]))


def test_paths_that_meet_again_later_add_in_amplitude():
    method = Recorded(
        a={**FIRST, "routes": {"b": 0.5, "c": 0.3, "d": 0.2}},
        b={**SINK, "routes": {"c": 0.6, "d": 0.4}},
        c={**SINK, "routes": {"d": 0.9}},
        d=SINK,
    )
    target = method.target(3)
    window = target["window"]
    rate, c2, c3 = method.cumulants(method.arrivals[3], window)
    via_c = 0.9 * method.network.gains(2)[0, window]
    via_b = (0.6 * via_c + 0.4) * method.network.gains(1)[0, window]
    for fork, branches in enumerate([(0.5 * via_b, 0.3 * via_c, 0.2), (0.6 * via_c, 0.4)]):
        _, second, third = method.cumulants(method.visits[fork].departures, window)
        c2 = c2 + (sum(branches) ** 2 - sum(g**2 for g in branches)) * second
        c3 = c3 + both(sum(branches) ** 3 - sum(g**3 for g in branches)) * third
    assert_same(target, (rate, c2, c3))


def test_a_loop_without_delay_leaves_only_the_source():
    method = Recorded(a={**FIRST, "routes": {"b": 0.4}}, b={**RELAY, "routes": {"a": 1}})
    target = method.target(0)
    grid = method.grid[target["window"]]
    assert target["feedback"] == pytest.approx(0.4, rel=1e-3)
    assert_same(target, profile(CYCLIC.D0 + CYCLIC.D1, CYCLIC.D1, grid), 2e-3)


@pytest.mark.parametrize("back", [0.5, 0.95])
def test_a_slow_loop_amplifies_what_comes_from_elsewhere(back, monkeypatch):
    monkeypatch.setattr(finding, "MOST_MEMBERS", 1)
    method = Recorded(
        a={**FIRST, "arrivals": CYCLIC.scaled(rate=0.5 * (1 - back)), "routes": {"b": back}},
        b={"service": {"rate": 1.5}, "capacity": 30, "routes": {"a": 1}},
    )
    target = method.target(0)
    window = target["window"]
    own, returning = method.network.gains(0)[0, window], back * method.network.gains(1)[0, window]
    rate, c2, c3 = method.cumulants(method.arrivals[0], window)
    _, second, third = method.cumulants(method.visits[0].departures, window)
    c2, c3 = c2 - returning**2 * second, c3 - both(returning**3) * third
    # (11) and (12)
    whole, tightest = TUNED["WHOLE_RETURN"], TUNED["TIGHTEST_RETURN"]
    gain = spline(returning, target["lowest"] - 1)
    assert (gain > whole) == (back > whole)
    returning *= np.interp(gain, [0, whole, 1], [0, whole, tightest]) / gain
    quick = TUNED["QUICK_RETURN"] / target["relaxation"]
    feedback = spline(returning, math.log(method.grid[window][0] / quick, 3))
    factor = (1 - feedback * own) / (1 - returning * own)
    accepted = 1 - method.visits[0].result.loss_probability
    assert factor[-1] > 1.05
    assert_same(target, (rate * (1 - feedback * accepted), factor**2 * c2, both(factor**3) * c3))


def test_an_exponential_delay_changes_the_dispersion_as_its_closed_form_says():
    source = qc.MMPP([[-0.5, 0.5], [0.5, -0.5]], [4, 0])
    delay = {"service": {"rate": 2}, "servers": "infinite"}
    method = Recorded(a={**delay, "arrivals": source, "routes": {"b": 1}}, b=SINK)
    s = method.grid
    # The covariance density 4 exp(-x) becomes (16 exp(-x) - 8 exp(-2x)) / 3.
    expected = (16 / (s + 1) - 8 / (s + 2)) / 3
    assert_allclose(method.cumulants(method.visits[0].departures)[1], expected, rtol=0.03)


def test_the_manual_names_only_constants_that_exist():
    page = (ROOT / "docs/multiscale.md").read_text(encoding="utf-8")
    named = set(re.findall(r"\b[A-Z]{3,}(?:_[A-Z]+)+\b", page))
    assert len(named) > 40
    assert named <= set(re.findall(r"QC_(\w+)", HEADER))
