"""Mean-value analysis by Linearizer, in rounds between which its terms are brought up to date."""

import contextlib

import numpy as np

from qcore._checks import Array
from qcore._kernels.linearizer import Linearizer
from qcore.analysis.anderson import Anderson
from qcore.analysis.closed_classes.estimate import Estimate
from qcore.analysis.closed_classes.queues import DELAY, SHARING, TINY, Queues
from qcore.analysis.closed_classes.terms import Terms, first_terms, terms_at
from qcore.analysis.closed_classes.variability import Variability
from qcore.errors import ConvergenceError

# A fixed number of rounds keeps the results smooth in the rates.
_ROUNDS, _DAMPING = 4, 0.7
_SWEEPS, _RESTART, _ROUGHLY = 8, 20, 1e-3
_FEW_JOBS, _GROWTH = 10, 4.0
_LARGE_STATE = 500_000


class FixedPoint:
    """After ``solve``, ``earlier`` is the estimate of the last round but one."""

    def __init__(self, queues: Queues, *, product_form: bool = False) -> None:
        self.queues, self.product_form = queues, product_form
        self.kernel = self._kernel(1.0)
        times = np.zeros((*queues.visits.shape, 2))
        times[:, :, 1] = demands = queues.visits * queues.service
        # At first, jobs wait in proportion to how far the servers are from keeping up with them.
        crowd = (Estimate(queues, times).loads * (queues.kinds != DELAY))[queues.place]
        times[:, :-1, 0] = demands[:, :-1] * (crowd**2 / max(crowd.max(), 1))[:, None]
        self.earlier = self.estimate = Estimate(queues, times)
        shares = times * (self.estimate.throughputs / queues.populations)[:, None]
        self.state = np.repeat(shares[:, None], len(queues.populations), axis=1)
        self.terms = first_terms(queues)
        self.sweeps, self.residual, self.step, self.settled = 0, 0.0, 1.0, True

    def _kernel(self, scale: float) -> Linearizer:
        """For the network with its populations and its delays shrunk alike."""
        queues = self.queues
        rivals = queues.among_rivals(queues.visits) > 0
        rivals[:, -1] = False
        jobs = np.maximum(queues.populations * scale, np.minimum(queues.populations, 2))
        shrunk = np.where(queues.kinds[queues.place, None] == DELAY, jobs / queues.populations, 1.0)
        return Linearizer(
            *(queues.first, queues.kinds, queues.servers, jobs),
            *(queues.visits * shrunk, queues.service, rivals.astype(np.uint8)),
        )

    def _grow(self, max_iter: int) -> None:
        """A sweep moves only a few jobs between bottlenecks, so start with fewer of them."""
        queues, whole, estimate = self.queues, self.kernel, self.estimate
        enough = _FEW_JOBS * queues.servers[queues.kinds != DELAY].max(initial=1)
        for power in range(int(np.log(queues.populations.max() / enough) / np.log(_GROWTH)), 0, -1):
            self.kernel = self._kernel(_GROWTH**-power)
            self._adjust()
            with contextlib.suppress(ConvergenceError):
                self._settle(_ROUGHLY, max_iter)
            self.kernel, self.estimate, self.step = whole, estimate, 1.0

    def solve(self, tol: float, max_iter: int) -> Estimate:
        """``max_iter`` bounds the accelerated steps of each round."""
        rounds, variability = _ROUNDS, None
        if not self.product_form:
            variability = Variability(self.queues)
        else:
            rounds = 1 if all(x.is_delay or x.steady == 1 for x in self.queues.levels) else 3
        self._grow(max_iter)
        chances = self._adjust()
        self._settle(tol if rounds == 1 else max(tol, _ROUGHLY), max_iter)
        self.earlier = self.estimate
        for number in range(2, rounds + 1):
            if variability:
                terms = terms_at(self.estimate, variability, chances, 1 - self._absorbed())
                step, pairs = _DAMPING if number > 2 else 1.0, zip(self.terms, terms, strict=True)
                self.terms = Terms(*(old + step * (new - old) for old, new in pairs))
            chances, before = self._adjust(), self.estimate
            try:
                self._settle(tol if number == rounds else max(tol, _ROUGHLY), max_iter)
            except ConvergenceError:
                self.settled = False
                break
            self.earlier = before
        return self.estimate.feasible()

    def _adjust(self) -> Array:
        """Hand the terms to the kernel. Gives each queue's chance of finding no server."""
        queues, estimate, terms = self.queues, self.estimate, self.terms
        jobs, work = (queues.among_rivals(x) for x in (estimate.jobs, estimate.busy))
        chances, tables, rows = work.sum(axis=1), [np.zeros((1, 3))], 1
        ranges = np.zeros((2, len(queues), 3, 2), np.intp)
        for i, levels in enumerate(queues.levels):
            top, end = queues.first[i : i + 2]
            crowded = range(top, end) if levels.servers > 1 and queues.kinds[i] != DELAY else ()
            for paced, q in [(0, q) for q in crowded] + [(1, end - 1)] * bool(levels.speeds):
                shape = estimate.spread.shape(i, jobs[q], work[q])
                for out in range(3):
                    tables.append(shape.pacing(out) if paced else shape.crowding(out))
                    ranges[paced, top if paced else q, out] = rows, rows + len(tables[-1])
                    rows += len(tables[-1])
                if not paced:
                    chances[q] = np.interp(chances[q], tables[-3][:, 0], tables[-3][:, 1])
        service, mean = queues.service + TINY, estimate.over_visits(queues.service)[:, None]
        residual = mean + terms.pooled[:, None] * (queues.squares / service - mean)
        extra = terms.found * np.where(queues.kinds[queues.place, None] == SHARING, 1.0, mean)
        self.kernel.adjust(
            *(residual, queues.excess / service / 2, terms.own, extra),
            *(terms.backlog, terms.least_free, np.concatenate(tables).copy(), *ranges),
        )
        return np.asarray(chances.clip(1e-9, 1))

    def _settle(self, tol: float, max_iter: int) -> None:
        memory = 5 if self.state.size < _LARGE_STATE else 2
        anderson, state, residual = Anderson(memory), self.state.ravel(), np.inf
        for number in range(1, max_iter + 1):
            image = state.copy()
            times = self.kernel.sweep(image.reshape(self.state.shape), _SWEEPS, self.step)
            self.sweeps += _SWEEPS
            if not image.max() < 1e30:
                break
            weights = 1 / (image + 1e-9)
            proposed = np.clip(anderson.propose(state, image, weights), image / 4, image * 4)
            # With many jobs a sweep moves little, so the leap must be small too.
            residual = max(float((np.abs(x - image) * weights).max()) for x in (state, proposed))
            if residual <= tol and number > 1:
                self.state, self.residual = image.reshape(self.state.shape), residual
                self.estimate = Estimate(self.queues, times)
                return
            state = proposed
            if number % _RESTART == 0:
                anderson, state, self.step = Anderson(memory), image, max(self.step / 2, 0.1)
        raise ConvergenceError(self._failure(times, max_iter, residual))

    def _failure(self, times: Array, max_iter: int, residual: float) -> str:
        queues = self.queues
        starved = np.nan_to_num(times[:, -1, 0], nan=1e300) * queues.is_lower
        if starved[q := int(starved.argmax())] > 1e3:
            name = queues.chains.graph.names[queues.stations[queues.place[q]]]
            return (
                f"the open jobs at station {name!r} seem to pile up without bound, because those "
                "of higher priority leave them too little of it"
            )
        return (
            f"the mean values did not settle in {max_iter} steps; the last changed them by "
            f"{residual:.2g}"
        )

    def _absorbed(self) -> Array:
        """By queue, how much would stay there of one more job of the chains that come."""
        shares = self.state.sum(axis=3)
        jobs, own = shares @ self.queues.populations, shares.diagonal(0, 1, 2).copy()
        own[:, -1] = 0
        return self.estimate.over_visits(jobs[:, -1:] - jobs + own).clip(0, 1 - 1e-9)
