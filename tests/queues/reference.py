"""A queue's whole Markov chain, with every server followed on its own, solved densely."""

import itertools
import math

import numpy as np
import scipy.linalg

import qcore as qc


def random_map(rng, phases, rate):
    D0, D1 = rng.exponential(size=(2, phases, phases)) ** 2
    np.fill_diagonal(D0, 0)
    np.fill_diagonal(D0, -(D0 + D1).sum(axis=1))
    return qc.MAP(D0, D1).scaled(rate=rate)


def random_law(rng, phases, rate):
    process = random_map(rng, phases, rate)
    return qc.PhaseType(rng.dirichlet(np.ones(phases)), process.D0).scaled(rate=rate)


class DenseQueue:
    """A state is (arrival phase, the servers' phases, which are busy, the jobs that wait)."""

    def __init__(self, arrivals, service, capacity, servers):
        self.service, self.servers = service, servers
        self.states = [
            (a, phases, busy, waiting)
            for a in range(arrivals.phases)
            for phases in itertools.product(range(service.phases), repeat=servers)
            for busy in itertools.product((0, 1), repeat=servers)
            for waiting in range(capacity - servers + 1 if all(busy) else 1)
        ]
        index = {state: number for number, state in enumerate(self.states)}
        silent, self.entering, self.leaving, self.refused = np.zeros((4, len(index), len(index)))
        for (a, phases, busy, waiting), i in index.items():
            idle = [k for k in range(servers) if not busy[k]]
            for b in range(arrivals.phases):
                silent[i, index[b, phases, busy, waiting]] += arrivals.D0[a, b]
                rate = arrivals.D1[a, b]
                for k in idle:
                    self.entering[i, index[b, phases, changed(busy, k, 1), 0]] += rate / len(idle)
                if not idle and servers + waiting < capacity:
                    self.entering[i, index[b, phases, busy, waiting + 1]] += rate
                elif not idle:
                    self.refused[i, index[b, phases, busy, waiting]] += rate
            for k, j in itertools.product(np.flatnonzero(busy), range(service.phases)):
                moved = changed(phases, k, j)
                silent[i, index[a, moved, busy, waiting]] += service.D0[phases[k], j]
                after = (busy, waiting - 1) if waiting else (changed(busy, k, 0), 0)
                self.leaving[i, index[a, moved, *after]] += service.D1[phases[k], j]
        self.Q = silent + self.entering + self.leaving + self.refused
        self.pi = np.linalg.solve((self.Q + 1).T, np.ones(len(index)))
        jobs = [sum(busy) + waiting for _, _, busy, waiting in self.states]
        self.jobs_distribution = np.bincount(jobs, self.pi)

    def gap_moment(self, events, k):
        row = self.pi @ events / (self.pi @ events).sum()
        sojourn = np.linalg.inv(events - self.Q)
        return math.factorial(k) * (row @ np.linalg.matrix_power(sojourn, k)).sum()

    def tagged_job(self, with_service):
        """``(start, T)`` of an accepted job's time; the last states are its own service."""
        S0, S1, m = self.service.D0, self.service.D1, self.service.phases
        queued = sorted({(phases, waiting) for _, phases, _, waiting in self.states if waiting})
        index = {state: number for number, state in enumerate(queued)}
        start, T = np.zeros(len(index) + m), scipy.linalg.block_diag(0 * np.eye(len(index)), S0)
        for (phases, place), i in index.items():
            for k, j in itertools.product(range(self.servers), range(m)):
                moved = changed(phases, k, j)
                T[i, index[moved, place]] += S0[phases[k], j]
                T[i, index[moved, place - 1] if place > 1 else len(index) + j] += S1[phases[k], j]
        for i, j in zip(*np.nonzero(self.entering), strict=True):
            (_, _, before, _), (_, phases, busy, place) = self.states[i], self.states[j]
            taken = np.argmax(np.subtract(busy, before))
            target = index[phases, place] if place else len(index) + phases[taken]
            start[target] += self.pi[i] * self.entering[i, j]
        kept = len(start) if with_service else len(index)
        return start[:kept] / start.sum(), T[:kept, :kept]


def changed(values, position, value):
    return (*values[:position], value, *values[position + 1 :])
