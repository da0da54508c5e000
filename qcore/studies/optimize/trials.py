"""Solving designs: each once, by one method, from the solution of the design at the centre."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.analysis.ctmc import exact
from qcore.analysis.resolving import Memory
from qcore.analysis.tails import unrefined
from qcore.errors import DeadlockError, QcoreError, UnstableError, UnsupportedError
from qcore.network import Result
from qcore.network.model import graph_of
from qcore.precision import solve
from qcore.studies import executors
from qcore.studies.optimize.goal import Goal
from qcore.studies.optimize.space import Space
from qcore.studies.verification import SIMULATION

# Fewer designs than this are not worth sending to other processes.
_FEWEST_SENT = 8
# The centre's solution is this much closer, since all others inherit what is left of its error.
_CLOSER = 0.1


class Outcome(NamedTuple):
    """A design without an answer has no ``readings``, but an ``error``."""

    readings: Array | None
    method: str | None = None
    error: QcoreError | None = None


class Trial(NamedTuple):
    design: Array
    readings: Array | None
    method: str | None
    error: QcoreError | None
    score: tuple[float, float, float]

    @property
    def feasible(self) -> bool:
        return not self.score[0]


@dataclass(frozen=True)
class Solver:
    """Everything that a worker needs.

    ``spare`` holds the options for ``auto``, if that may take a design that the method refuses.
    A ``rough`` solver leaves small losses unrefined, and a ``warm`` one iterates from a centre.
    Its readings are multiplied by the ``factors``. With ``patience``, a design whose exact chain
    is more times than that the largest that ``auto`` solves is left to ``auto`` too.
    """

    space: Space
    goal: Goal
    method: str
    options: dict[str, Any]
    spare: dict[str, Any] | None = None
    rough: bool = False
    warm: bool = False
    factors: Array | float = 1.0
    patience: float | None = None
    memory: Memory = field(default_factory=Memory)

    def result(self, design: Array, memory: Memory | None = None) -> Result:
        network = self.space.network(design)
        if self.method == SIMULATION:
            from qcore.simulation import simulate

            return simulate(network, progress=False, **self.options)
        with (memory or self.memory).in_use():
            try:
                if self.patience and not exact.preferred(graph_of(network), self.patience):
                    raise UnsupportedError("its exact chain is too large for a search")
                result = solve(network, self.method, **self.options)
            except UnsupportedError:
                if self.spare is None:
                    raise
                result = solve(network, **self.spare)
        return unrefined(result) if self.rough else result

    def attempt(self, design: Array, memory: Memory | None = None) -> tuple[Outcome, Result | None]:
        try:
            readings = self.goal.read(result := self.result(design, memory))
        except QcoreError as error:
            return Outcome(None, error=error.with_traceback(None)), None
        if not np.isfinite(readings).all():
            name = self.goal.measures[int(np.isfinite(readings).argmin())].label
            return Outcome(None, error=UnsupportedError(f"{name} has no finite value")), None
        return Outcome(readings * self.factors, result.method), result

    def anchor(self, design: Array) -> tuple[Outcome, Result | None, Memory]:
        """A solve from nothing, with the memory for others that start from it."""
        closer = self.options | {"tol": _CLOSER * self.options["tol"]}
        memory = self.memory.recording()
        return *dataclasses.replace(self, options=closer).attempt(design, memory), memory.resumed()


@dataclass
class _Batch:
    """Designs that start from one centre. A process that has not its solution finds it again."""

    solver: Solver
    designs: list[Array]
    centre: Array | None
    memory: Memory

    def __call__(self, part: range) -> list[Outcome]:
        if self.centre is not None and not self.memory.start:
            self.memory = self.solver.anchor(self.centre)[2]
        return [self.solver.attempt(self.designs[k], self.memory)[0] for k in part]


@dataclass
class Runner:
    """Where the solves of a whole search run, and how many there have been."""

    workers: int
    executor: Any
    report: Callable[[int], object]
    solves: int = 0

    def count(self, more: int = 1) -> None:
        self.solves += more
        self.report(self.solves)

    def run(self, batch: _Batch, deliver: executors.Deliver) -> None:
        points, lost = range(len(batch.designs)), {}
        if len(points) < _FEWEST_SENT or (self.workers == 1 and self.executor is None):
            lost[points] = ""
        elif self.executor is not None:
            parts = max(len(points) // _FEWEST_SENT, 2)
            lost = executors.on_executor(self.executor, batch, points, deliver, parts)
        else:
            lost = executors.on_processes(self.workers, batch, points, deliver)
        for k in sorted(k for part in lost for k in part):  # what a worker loses is solved here
            deliver(range(k, k + 1), batch(range(k, k + 1)))


class Trials:
    """The designs that one solver has been given."""

    def __init__(self, solver: Solver, runner: Runner) -> None:
        self.solver, self.runner = solver, runner
        self.space, self.goal = solver.space, solver.goal
        self.known: dict[bytes, Trial] = {}
        self._centre: Array | None = None
        self._memory = solver.memory
        self._latest: tuple[Trial, Result | None] | None = None

    def ranked(self) -> list[Trial]:
        """Those with an answer that the budgets allow, the best first."""
        solved = (trial for trial in self.known.values() if trial.readings is not None)
        allowed = (trial for trial in solved if self.space.affords(trial.design))
        return sorted(allowed, key=lambda trial: trial.score)

    def is_ruled_out(self, trial: Trial) -> bool:
        """Whether it has no answer by any method."""
        if isinstance(trial.error, UnstableError | DeadlockError):
            return True
        return trial.error is not None and not self.space.is_model(trial.design)

    def _record(self, design: Array, outcome: Outcome) -> Trial:
        score = self.goal.score(outcome.readings, self.space.cost(design))
        trial = self.known[design.tobytes()] = Trial(design, *outcome, score)
        return trial

    def whole(self, design: Array) -> tuple[Trial, Result | None]:
        """The trial with its result."""
        if self._latest is None or not np.array_equal(self._latest[0].design, design):
            outcome, result = self.solver.attempt(design, self._memory)
            self._latest = self._record(design, outcome), result
            self.runner.count()
        return self._latest

    def centre_on(self, trial: Trial) -> Trial:
        """From now on iterations start from this design, which is solved more closely for that."""
        centred = self._centre is not None and np.array_equal(trial.design, self._centre)
        if self.solver.warm and not centred:
            outcome, result, memory = self.solver.anchor(trial.design)
            if result is not None and memory.start:
                self._centre, self._memory = trial.design, memory
                self._latest = self._record(trial.design, outcome), result
            self.runner.count()
        return self.known.get(trial.design.tobytes(), trial)

    def many(self, designs: Iterable[Array]) -> list[Trial]:
        designs = list(designs)
        new = list({x.tobytes(): x for x in designs if x.tobytes() not in self.known}.values())
        outcomes: dict[int, Outcome] = {}

        def deliver(part: range, found: list[Outcome]) -> None:
            outcomes.update(zip(part, found, strict=True))
            self.runner.count(len(part))

        try:
            self.runner.run(_Batch(self.solver, new, self._centre, self._memory), deliver)
        finally:  # in their own order, so that ties do not go to the quickest worker
            for k in sorted(outcomes):
                self._record(new[k], outcomes[k])
        return [self.known[design.tobytes()] for design in designs]

    def one(self, design: Array) -> Trial:
        return self.many([design])[0]
