"""The loop that every decomposition method shares (Sadre 2006, chapter 2).

Strong components are taken upstream first. Within one, merge, serve and split are repeated until
the streams that close its loops, and the messages that go upstream, settle. That is compiled, in
pyx/decomposition; here are its threads and its errors.
"""

from collections.abc import Sequence
from threading import Thread
from typing import Generic

import numpy as np

from qcore import _checks as check
from qcore._kernels.driver import Report, Run
from qcore.analysis.decomposition.base import Decomposition, Outcome, Stream, Visit
from qcore.analysis.decomposition.messages import Post
from qcore.analysis.measures.evidence import Findings
from qcore.errors import ConvergenceError, QcoreError
from qcore.network.results import UNVISITED, Result
from qcore.network.station import locate
from qcore.queues.stability import FULL_LOAD, overload_error


def decompose(
    method: Decomposition[Stream], *, tol: float = 1e-9, max_iter: int = 200, workers: int = 1
) -> Result:
    """Run a method on its network. The result does not depend on ``workers``."""
    tol, max_iter = check.positive(tol, "tol"), check.count(max_iter, "max_iter")
    workers = check.count(workers, "workers", most=check.MAX_WORKERS)
    (results, evidence, notes), sweeps, residual = _run(method, tol, max_iter, workers)
    names = method.graph.names
    return method.result(
        results,
        iterations=sweeps,
        residual=residual,
        warnings=[f"station {names[i]!r}: {note}" for i in sorted(notes) for note in notes[i]],
        findings=Findings(evidence),
    )


def _run(
    method: Decomposition[Stream], tol: float, max_iter: int, workers: int
) -> tuple[Outcome, int, float]:
    """Its memory is free again before the result takes any."""
    operations = method.operations()
    run = Run(operations, Words(method), tol, max_iter, FULL_LOAD, workers)
    helpers = []
    try:
        for _ in range(min(workers, len(method.graph.names)) - 1):
            helper = Thread(target=_help, args=(run, np.geterr()))
            helper.start()
            helpers.append(helper)
        run.lead()
    finally:
        run.stop()
        for helper in helpers:
            helper.join()
    return method.outcome(operations), run.sweeps, run.residual


def _help(run: Run, arithmetic: dict[str, str]) -> None:
    with np.errstate(**arithmetic):  # type: ignore[arg-type]
        run.help()


class Words(Generic[Stream]):
    """The objects that the compiled loop asks for."""

    faults = QcoreError, ArithmeticError, np.linalg.LinAlgError
    """Of several such errors, the one in the earliest stage is raised. Any other stops the run."""

    def __init__(self, method: Decomposition[Stream]) -> None:
        self.method, self.names = method, method.graph.names

    def post(self, loop: Sequence[int]) -> Post:
        return Post(self.method, loop)

    def visit(
        self, last: Report | None, departures: Stream | None, refused: Stream | None
    ) -> Visit[Stream]:
        if last is None:
            return Visit(UNVISITED, None)
        return Visit(last.result, departures, refused, last.warnings, None, last.evidence)

    def located(self, error: BaseException, i: int) -> BaseException:
        placed = i in self.method.wiring.group_of and getattr(error, "station", None)
        if isinstance(error, QcoreError) and not placed:
            locate(error, self.names[i])
        return error

    def overloaded(self, i: int, load: float, at_least: bool) -> QcoreError:
        return overload_error(self.names[i], load, bound="at least " * at_least)

    def unsettled(
        self, sweeps: int, what: str, i: int, change: float, diverges: bool
    ) -> QcoreError:
        state = "diverges" if diverges else f"still changes by {change:.2g}"
        return ConvergenceError(
            f"{self.method.name} did not settle: after {sweeps} sweeps {what} station "
            f"{self.names[i]!r} {state}; try another method, a larger max_iter, or simulate"
        )
