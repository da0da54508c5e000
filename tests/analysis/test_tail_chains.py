"""The compiled parts of the refinement of small losses, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcore._kernels.tails import Chain, Moves, growth
from qcore.analysis.tails.reduction import Effort, shrunk
from qcore.analysis.tails.streams import Streams
from qcore.analysis.tails.sweep import LADDER

SEEDS = st.integers(0, 10**6)


def balanced(matrix):
    return matrix - np.diag(matrix.sum(axis=1))


def random_streams(rng, phases, marks):
    events = rng.random((len(marks), phases, phases)) ** 3 / phases
    return Streams(balanced(rng.random((phases, phases)) / 5 + events.sum(axis=0)), events, marks)


def random_server(rng, states, renewal):
    finish = rng.random((states, states)) * rng.uniform(0.2, 2) / states
    if renewal:
        finish = np.outer(finish.sum(axis=1), rng.dirichlet(np.ones(states)))
    return Streams(balanced(rng.random((states, states)) + finish), finish[None], (0,))


def station(streams, server, levels):
    """The kernel's chain; and the dense generator, departures, refusals and passing events."""
    silent, finish = server.generator - server.events[0], server.events[0]
    busy, same = np.arange(2.0)[:, None, None], np.eye(server.size)
    moves = Moves(busy * silent, busy * finish, np.array([same, same]))
    jobs, full = np.eye(levels + 1), np.diag(np.arange(levels + 1) == levels)

    def product(level, service, phase):
        return np.kron(np.kron(level, service), phase)

    served = product(np.eye(levels + 1, k=-1), finish, np.eye(streams.size))
    refused, passing = (
        product(full, same, streams.events[0]),
        product(jobs, same, streams.events[1]),
    )
    generator = served + refused + product(np.eye(levels + 1, k=1), same, streams.events[0])
    generator += product(jobs, same, streams.generator - streams.events[0])
    generator += product(np.diag(np.arange(levels + 1) > 0), silent, np.eye(streams.size))
    chain = Chain(streams.generator, streams.events, 0, moves, levels)
    return chain, generator, served, refused, passing


def stationary(generator):
    system = generator.T.copy()
    system[0] = 1
    return np.linalg.solve(system, np.eye(len(system))[0])


def transform(generator, events, z, shift):
    tilted = generator + np.tensordot(z - 1, events, 1)
    return (stationary(generator) @ np.linalg.inv(shift * np.eye(len(tilted)) - tilted)).sum()


def leading(generator, events, z):
    return np.linalg.eigvals(generator + np.tensordot(z - 1, events, 1)).real.max()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(SEEDS, st.integers(1, 7), st.integers(1, 4), st.integers(1, 9), st.booleans())
def test_a_chain_and_what_leaves_it(seed, phases, states, levels, renewal):
    rng = np.random.default_rng(seed)
    streams, server = random_streams(rng, phases, (0, 1)), random_server(rng, states, renewal)
    chain, generator, served, refused, passing = station(streams, server, levels)
    mass = stationary(generator)
    arriving = mass.reshape(levels + 1, states, phases).sum(axis=1) @ streams.events[0].sum(axis=1)
    assert chain.found == pytest.approx(arriving, rel=1e-8, abs=1e-14)

    tilts = np.exp(np.outer(LADDER, [0.3, 0.2]))
    ways = [(0.5, 0.25, -1), (0.3, 0.0, 1)]
    *small, misfit = chain.outflow(ways, tilts, server, 1, Effort(12, 7, close=1e-7))
    events = np.array([0.5 * served + 0.25 * refused, 0.3 * served + passing])
    assert misfit < 1e-3
    assert small[1].sum(axis=2) @ stationary(small[0]) == pytest.approx(events.sum(axis=2) @ mass)
    for z in tilts:
        shift = 1.5 * leading(generator, events, z)
        expected = transform(generator, events, z, shift)
        assert transform(*small, z, shift) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("load", [0.01, 0.6, 1.0, 1.5])
def test_a_long_chain_keeps_the_digits_of_its_far_ends(load):
    """Two phases that both send jobs at the same rate are a Poisson stream."""
    generator, busy = np.array([[-1.0, 1.0], [3.0, -3.0]]), np.arange(2.0)[:, None, None]
    chain = Chain(generator, load * np.eye(2)[None], 0, Moves(0 * busy, busy, 1 + 0 * busy), 120)
    mass = load ** np.arange(121)
    assert chain.found == pytest.approx(load * mass / mass.sum(), rel=1e-9, abs=0)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(SEEDS, st.integers(1, 13), st.booleans())
def test_growth_against_eigenvalues(seed, phases, signed):
    rng = np.random.default_rng(seed)
    generator, events = random_streams(rng, phases, (0, 1))[:2]
    events = rng.normal(size=events.shape) if signed else events
    tilts = rng.uniform(1, 3, (4, 2))
    expected = [leading(generator, events, z) for z in tilts]
    tolerance = {"abs": 0.02} if signed else {"rel": 1e-8}
    assert growth(generator, events, tilts) == pytest.approx(expected, **tolerance)


def test_merged_streams_and_their_reduction():
    rng = np.random.default_rng(3)
    first, second = random_streams(rng, 5, (7, 8)), random_streams(rng, 6, (9, 7))
    both, tilts = first.merged(second), np.exp(np.outer(LADDER, [0.3, 0.2, 0.4]))
    assert both.marks == (7, 8, 9)
    expected = np.kron(first.events[0], np.eye(6)) + np.kron(np.eye(5), second.events[1])
    assert both.events[0] == pytest.approx(expected)
    rates = [leading(*both[:2], z) for z in tilts]
    assert both.growth(tilts) == pytest.approx(rates)
    small = shrunk(both, tilts, Effort(8, 7, close=1e-6))
    assert small.size <= 8
    assert small.growth(tilts) == pytest.approx(rates, rel=1e-3)


def test_what_does_not_fit_is_refused():
    generator, events = np.zeros((1, 1)), np.ones((1, 1, 1))
    idle = Moves(*np.zeros((3, 2, 1, 1)))
    with pytest.raises(FloatingPointError):
        Chain(generator, events, 0, idle, 5)
    with pytest.raises(ValueError, match="needs arrivals"):
        Chain(generator, events, 1, idle, 5)
    with pytest.raises(ValueError, match="expected 4"):
        growth(np.zeros((2, 2)), events, np.ones((1, 1)))


def test_a_signed_chain_keeps_a_source_that_hardly_ever_switches():
    generator, events = np.array([[-1e-11, 1e-11], [1e-14, -1e-14]]), np.diag([0.5, 0.0])[None]
    # An Erlang law of two phases, in another basis.
    basis = np.array([[0.5, 0.5], [0.0, 1.0]])
    erlang = np.array([[[-2.0, 2.0], [0.0, -2.0]], [[0.0, 0.0], [2.0, 0.0]]])
    silent, finish = basis @ erlang @ np.linalg.inv(basis)
    busy = np.arange(2.0)[:, None, None]
    moves = Moves(busy * silent, busy * finish, np.array([np.eye(2)] * 2))
    found = Chain(generator, events, 0, moves, 4).found
    assert found.sum() == pytest.approx(0.5 / 1001, rel=1e-9)
