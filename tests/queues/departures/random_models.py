"""Seeded random processes and queues, and the dense chain of a queue built from its definition."""

import numpy as np

import qcore as qc


def _rates(rng, count, phases):
    blocks = rng.uniform(0.05, 1, (count, phases, phases)) ** 3 * rng.uniform(0.2, 3, (phases, 1))
    np.fill_diagonal(blocks[0], 0)
    blocks[0] -= np.diag(blocks.sum(axis=(0, 2)))
    return blocks


def random_map(rng, phases, rate=1.0):
    return qc.MAP(*_rates(rng, 2, phases)).scaled(rate=rate)


def random_law(rng, phases, rate=1.0):
    source = random_map(rng, phases, rate)
    return qc.PhaseType(source.alpha, source.D0)


def random_bmap(rng, phases, rate=1.0):
    return qc.BMAP(_rates(rng, 4, phases)).scaled(rate=rate)


def random_queue(seed, arrivals=random_map, service=random_map, *, servers=1, capacity=None):
    rng = np.random.default_rng(seed)
    load = rng.uniform(0.3, 0.7)
    return qc.solve_queue(
        arrivals(rng, rng.integers(2, 4), load * servers), service(rng, 2), capacity, servers
    )


def dense_streams(arrivals, service, capacity):
    """The departures and losses of one server, with the service phase frozen while it idles."""
    D = arrivals.D if isinstance(arrivals, qc.BMAP) else [arrivals.D0, arrivals.D1]
    count, own, other = capacity + 1, np.eye(len(D[0])), np.eye(service.phases)
    busy = np.diag(np.arange(count) > 0)
    generator = np.kron(busy, np.kron(own, service.D0))
    for size, block in enumerate(D):
        shift = np.eye(count)[np.minimum(np.arange(count) + size, capacity)]
        generator += np.kron(shift, np.kron(block, other))
    served = np.kron(np.eye(count, k=-1), np.kron(own, service.D1))
    lost = np.kron(np.diag(np.arange(count) == capacity), np.kron(D[1], other))
    return qc.MAP(generator, served), qc.MAP(generator + served - lost, lost)


def touching_zero():
    """The law with density 2 e^-x (1 - cos x). It touches zero, so no Markov chain has it."""
    T = np.array([[-1.0, 0, 0], [0, -1, 1], [0, -1, -1]])
    slopes = [-np.linalg.matrix_power(T, k).sum(axis=1) for k in (1, 2, 3)]
    return qc.MEP(T, np.outer(-T.sum(axis=1), np.linalg.solve(slopes, [0, 0, 2])))
