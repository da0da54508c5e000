"""The time until a tagged job leaves a queue, a station or the network: an absorbing chain."""

from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels import absorbing_chain
from qcore._kernels.job_chain import Explorer
from qcore._kernels.sparse_chain import transpose
from qcore.analysis.ctmc.sparse_chain import Rows, stationary
from qcore.errors import UnsupportedError

# How far the job is followed, and how that can end.
WAIT, VISIT, JOURNEY, DEPARTURE = 1, 2, 3, 4
DONE, GIVEN_UP = 0, 1
_MOST_ELIMINATED = 2_000
# Sweeps are quick unless a job stays for many events. After so many, other solvers take over.
_MOST_SWEEPS = 600


class Unsettled(UnsupportedError):
    pass


class Passage:
    """Jobs are tagged at the rates at which they come, so every figure is a rate, by label.

    State 0 is where they come from and go to. ``timed`` is 0 for the states that take no time.
    """

    def __init__(self, tagged: Explorer, chain: Explorer, pi: Array, labels: int) -> None:
        first, inflow = tagged.entries(chain, pi)
        bounds, heads, rates, outflows = tagged.transitions()
        tags, timed, shares = tagged.tagged()
        self.labels, self.size = labels, tagged.count + 1
        self.timed, self.shares = np.append(0, timed), np.append(0, shares)
        self.state_labels, self.branches = np.append(0, tags - 1), tagged.branches
        self._outflows = np.append(1, outflows)
        self._sweeps_do = bool((outflows > 0).all())
        self.inflow = np.bincount(first[first >= 0] + 1, inflow[first >= 0], self.size).astype(
            float
        )
        self.rows = Rows(bounds, np.maximum(heads + 1, 0), rates)
        # Each way out: the state that it leaves, its label and outcome, and its rate.
        exits = np.flatnonzero(heads < 0)
        at_once = first < 0
        self._sources = np.append(np.zeros(at_once.sum(), int), bounds.searchsorted(exits, "right"))
        codes = -4 - np.append(first[at_once], heads[exits])
        self._labels, self._outcomes = np.divmod(codes, 3)
        self._rates = np.append(inflow[at_once], rates[exits])

    def matrix(self) -> tuple[Any, Array]:
        """The rates among the states, and those of leaving them."""
        from scipy import sparse

        bounds, heads, rates = self.rows
        moves = sparse.csr_array((rates, heads, np.append(0, bounds)), shape=(self.size,) * 2)
        return moves, self._outflows if self.branches else np.append(1, moves.sum(axis=1)[1:])

    @cached_property
    def _components(self) -> tuple[Any, ...]:
        """The columns, the rates of leaving, and the states by strong component, upstream first."""
        from scipy.sparse import csgraph

        moves, leaving = self.matrix()
        moves = moves[1:, 1:]
        moves.sum_duplicates()
        # SciPy numbers them as they close. In any other order, all must count as one.
        count, parts = csgraph.connected_components(moves, connection="strong")
        parts = count - 1 - parts
        parts *= bool((np.repeat(parts, np.diff(moves.indptr)) <= parts[moves.indices]).all())
        columns = transpose(
            moves.indptr.astype(np.int64), moves.indices.astype(np.int32), moves.data
        )
        order = np.argsort(parts, kind="stable")
        return columns, leaving[1:], order, np.append(0, np.cumsum(np.bincount(parts)))

    def _stays_by_sweeps(self, inflow: Array) -> Array | None:
        (bounds, sources, rates), leaving, order, ends = self._components
        most = _MOST_SWEEPS * (len(rates) + self.size)
        stays = absorbing_chain.stays(
            bounds, sources, rates, leaving, inflow[1:], order, ends, most
        )
        self._sweeps_do = stays is not None
        return None if stays is None else np.append(0, stays)

    def _stays_of_copies(self, inflow: Array) -> Array:
        """More jobs can leave a state than came, so this is no Markov chain."""
        from scipy import sparse
        from scipy.sparse import linalg

        moves, leaving = self.matrix()
        system = (sparse.eye_array(self.size) - moves.T @ sparse.diags_array(1 / leaving))[1:, 1:]
        if self.size <= _MOST_ELIMINATED:
            passes = linalg.spsolve(system.tocsc(), inflow[1:])
        else:
            passes, failed = linalg.gcrotmk(system.tocsr(), inflow[1:], rtol=1e-12, maxiter=100)
            if failed:
                raise Unsettled(
                    "the chain that follows a job's copies did not settle; use simulate"
                )
        return np.append(0, np.maximum(passes, 0)) / leaving

    def _stays(self, inflow: Array) -> Array:
        """The mean number of jobs in each state, if they come at these rates."""
        starts = np.flatnonzero(inflow).astype(np.int32)
        if not len(starts):
            return np.zeros(self.size)
        if self._sweeps_do and (stays := self._stays_by_sweeps(inflow)) is not None:
            return stays
        if self.branches:
            return self._stays_of_copies(inflow)
        bounds, heads, rates = self.rows
        scale = rates.max() / inflow.sum()
        rows = Rows(
            np.append(0, bounds + len(starts)),
            np.append(starts, heads),
            np.append(inflow[starts] * scale, rates),
        )
        chances = stationary(rows, [np.arange(self.size)]).probabilities
        if not chances[0]:
            raise UnsupportedError("some of its jobs wait for ever; use simulate")
        return np.append(0, chances[1:]) / (chances[0] * scale)

    @cached_property
    def stays(self) -> Array:
        return np.append(1, self._stays(self.inflow)[1:])

    def _leaving(self, stays: Array, outcome: int) -> Array:
        flows = stays[self._sources] * self._rates * (self._outcomes == outcome)
        return np.bincount(self._labels, flows, self.labels).astype(float)

    def flows(self, outcome: int) -> Array:
        return self._leaving(self.stays, outcome)

    def times(self) -> Array:
        """The rate of the jobs that are done, times their mean time."""
        return self._leaving(self._stays(self.stays * self.timed), DONE)

    def present(self) -> Array:
        """The mean number of jobs on a journey."""
        return np.bincount(self.state_labels, self.stays * self.shares, self.labels).astype(float)

    def finishing(self) -> Array:
        """The rate at which a job is done in each state, over that of all jobs that are."""
        done = np.bincount(self._sources, self._rates * (self._outcomes == DONE), self.size)
        return done / self.flows(DONE).sum()
