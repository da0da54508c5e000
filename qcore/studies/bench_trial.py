"""Runs one solver on one problem in a process of its own, where it may hang or crash."""

import contextlib
import copy
import numbers
import os
import signal
import sys
import time
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ConvergenceError, ModelError, QcoreError, UnsupportedError
from qcore.studies.workers import context_for

Solver = Callable[..., Any]

# A quick solver is called again for this many seconds, and its best time kept.
_REPEAT_FOR = 0.03
# One that takes longer than this is not called again, even if its first call compiled it.
_LONGEST_REPEATED = 3.0
_START_WITHIN = 60.0


class Trial(NamedTuple):
    status: str
    note: str = ""
    answer: Array | None = None
    iterations: int | None = None
    seconds: float | None = None


def run_trial(
    solver: Solver, problem: Mapping[str, Any], wanted: str, shape: tuple[int, ...], timeout: float
) -> Trial:
    """``wanted`` names the answer in the solver's result, and ``shape`` is the shape it needs."""
    try:
        context = context_for(solver)
    except ModelError as error:
        return Trial("failed", f"its process did not start: {error}")
    reader, writer = context.Pipe(duplex=False)
    worker = context.Process(target=_work, args=(writer, solver, problem, wanted, shape, timeout))
    with reader:
        with writer:
            try:
                worker.start()
            except Exception as error:
                return Trial("failed", f"its process did not start: {_describe(error)}")
        try:
            return _collect(reader, timeout)
        except (EOFError, OSError):
            worker.join(1)
            code = worker.exitcode or 0
            cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            return Trial("failed", f"its process died: {cause}")
        finally:
            if hasattr(os, "killpg") and worker.exitcode is None:
                with contextlib.suppress(OSError):
                    os.killpg(worker.pid, signal.SIGKILL)
            worker.kill()
            worker.join()


def _collect(reader: Connection, timeout: float) -> Trial:
    # The worker reports three times: ready, the first call's answer, and the best time.
    if not reader.poll(_START_WITHIN):
        return Trial("failed", "its process did not start")
    reader.recv()
    trial: Trial | None = reader.recv() if reader.poll(timeout) else None
    if trial is None or (trial.seconds or 0) > timeout:
        return Trial("timeout", f"no answer within {timeout:g} s")
    if trial.answer is None:
        return trial
    if not reader.poll(timeout + 1):
        return Trial("timeout", f"no answer within {timeout:g} s when called again")
    again: Trial = reader.recv()
    return trial._replace(seconds=again.seconds) if again.status == "ok" else again


def _work(
    writer: Connection,
    solver: Solver,
    problem: Mapping[str, Any],
    wanted: str,
    shape: tuple[int, ...],
    timeout: float,
) -> None:
    if hasattr(os, "setpgid"):
        # Whatever the solver starts ends with it, and it ends even if the bench is killed.
        os.setpgid(0, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(int(2 * timeout + _START_WITHIN))
    threadpool_limits(1)
    # What a solver prints must not land in the bench's own output.
    with contextlib.suppress(OSError):
        os.dup2(2, 1)
    sys.stdout = sys.stderr
    writer.send(None)
    try:
        result, best = _timed(solver, problem)
        writer.send(_read_result(result, wanted, shape)._replace(seconds=best))
        stop = time.perf_counter() + _REPEAT_FOR
        while best < _LONGEST_REPEATED:
            best = min(best, _timed(solver, problem)[1])
            if time.perf_counter() > stop:
                break
        writer.send(Trial("ok", seconds=best))
    except BaseException as error:  # a solver may even call sys.exit
        status = "unsupported" if isinstance(error, UnsupportedError) else "failed"
        writer.send(Trial(status, _describe(error)))


def _timed(solver: Solver, problem: Mapping[str, Any]) -> tuple[Any, float]:
    arguments = copy.deepcopy(dict(problem))
    start = time.perf_counter()
    result = solver(**arguments)
    return result, time.perf_counter() - start


def _read_result(result: Any, wanted: str, shape: tuple[int, ...]) -> Trial:
    def part(name: str) -> Any:
        return result.get(name) if isinstance(result, Mapping) else getattr(result, name, None)

    if part("converged") is not None and not part("converged"):
        raise ConvergenceError("the solver says that it has not converged")
    answer = part(wanted)
    if answer is None:
        answer = result[0] if isinstance(result, tuple) and result else result
    if isinstance(answer, np.ndarray) and answer.dtype.kind == "c":
        answer = np.real_if_close(answer, tol=1e-8)
    if len(shape) == 1 and isinstance(answer, list):
        answer = np.concatenate([np.ravel(level) for level in answer])
    answer = check.array(answer, wanted)
    if (answer.ravel() if len(shape) == 1 else answer).shape != shape:
        raise ModelError(f"{wanted} has shape {answer.shape}, not {shape}")
    steps = part("iterations")
    iterations = int(steps) if isinstance(steps, numbers.Integral) else None
    return Trial("ok", "", answer.reshape(shape), iterations)


def _describe(error: BaseException) -> str:
    text = str(error) if isinstance(error, QcoreError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())[:200]
