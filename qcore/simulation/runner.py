"""Runs replications here, on threads or on an executor, and reports progress meanwhile."""

import pickle
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import ExitStack
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.simulation.plan import Plan
from qcore.simulation.pool import Pool
from qcore.simulation.replication import Task, replicate

_REPORT_SECONDS = 0.05
_BAR_DELAY_SECONDS = 1.0

Progress = Callable[[float], object] | bool | None


class _Bar:
    """A progress bar on standard error, which appears only if the run takes a while."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.due = time.monotonic() + _BAR_DELAY_SECONDS

    def __call__(self, share: float) -> None:
        if self.bar is None and time.monotonic() >= self.due:
            from tqdm import tqdm

            layout = "simulating {percentage:3.0f}%|{bar}| {elapsed}"
            # The monitor is a thread that would outlive the bar.
            quiet = type("Bar", (tqdm,), {"monitor_interval": 0})
            self.bar = quiet(total=1.0, leave=False, bar_format=layout, file=sys.stderr)
        if self.bar is not None:
            self.bar.n = share
            self.bar.refresh()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


class Runner(ExitStack):
    """Leaving the ``with`` block, by an error or not, stops whatever it still has running."""

    def __init__(self, plan: Plan, workers: int, executor: Any, progress: Progress) -> None:
        super().__init__()
        workers = check.count(workers, "workers", most=check.MAX_WORKERS)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ModelError(f"executor must have a submit method, but is {check.show(executor)}")
        if executor is not None and workers > 1:
            raise ModelError("give either workers or executor, not both")
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise ModelError(f"progress must be a function or a bool, not {check.show(progress)}")
        if progress is True or (progress is None and sys.stderr and sys.stderr.isatty()):
            progress = _Bar()
            self.callback(progress.close)
        if workers > 1:
            executor = self.enter_context(futures.ThreadPoolExecutor(workers, "qcore-simulate"))
        self.plan, self.executor = plan, executor
        self.progress = progress if callable(progress) else None
        self.done, self.expected, self.share, self.due = 0, 1.0, 0.0, 0.0
        self.lock, self.stopped = threading.Lock(), threading.Event()
        self.callback(self.stopped.set)

    def run(self, tasks: Sequence[Task], pool: Pool, later: float = 0) -> None:
        """Add the tasks' outcomes to the pool. ``later`` completions are expected to follow."""
        self.each(replicate, self.plan, tasks, pool.add, later)

    def each(
        self, run: Callable[..., Any], plan: Plan, tasks: Sequence[Any], add: Any, later: float
    ) -> None:
        """Call ``add(run(plan, task, tick))`` for each task, in order."""
        self.expected = self.done + sum(task.completions for task in tasks) + later
        if self.executor is None:
            for task in tasks:
                add(run(plan, task, self._count_and_report))
            return
        nearby = isinstance(self.executor, futures.ThreadPoolExecutor)
        if isinstance(self.executor, futures.ProcessPoolExecutor):
            self._check_pickling()
        tick = self._count if nearby else None
        pending = [self.executor.submit(run, plan, task, tick) for task in tasks][::-1]
        try:
            while pending:
                self._report()
                if futures.wait(pending[-1:], _REPORT_SECONDS).done:
                    outcome = pending.pop().result()
                    add(outcome)
                    self._count(0 if nearby else outcome.completions)
        finally:
            for future in pending:
                future.cancel()

    def finish(self) -> None:
        if self.progress is not None:
            self.progress(1.0)

    def _check_pickling(self) -> None:
        try:
            pickle.dumps([getattr(s.process, "function", 0) for s in self.plan.supplies.values()])
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ModelError(
                f"a sampler cannot be sent to another process ({error}); "
                "define it at the top level of a module, or use workers"
            ) from None

    def _count(self, completions: int) -> None:
        if self.stopped.is_set():
            raise futures.CancelledError
        with self.lock:
            self.done += completions

    def _report(self) -> None:
        if self.progress is not None and time.monotonic() >= self.due:
            self.share = max(self.share, min(self.done / self.expected, 0.99))
            self.progress(self.share)
            self.due = time.monotonic() + _REPORT_SECONDS

    def _count_and_report(self, completions: int) -> None:
        self.done += completions
        self._report()
