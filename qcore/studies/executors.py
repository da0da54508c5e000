"""Running the points of a study in other processes: local ones, an executor's, or a cluster's."""

import contextlib
import gc
import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError, QcoreError, QcoreWarning

_PARTS_PER_WORKER = 24
_PARTS_FOR_AN_EXECUTOR = 256
_CONNECT_SECONDS = 10
_MOST_DEATHS_IN_A_ROW = 8

Work = Callable[[range], Any]
Deliver = Callable[[range, Any], None]

_inherited: list[Work] = []


def parts_of(points: range, count: int) -> list[range]:
    size = max(-(-len(points) // count), 1)
    return [points[start : start + size] for start in range(0, len(points), size)]


def _gather(executor: Any, work: Work, parts: list[range], deliver: Deliver) -> dict[range, str]:
    """Deliver each part's outcome as it comes; return the parts that were lost, with the reason."""
    pending, lost = {}, {}
    try:
        for part in parts:
            try:
                pending[executor.submit(work, part)] = part
            except futures.BrokenExecutor as error:
                lost[part] = str(error)
        for future in futures.as_completed(pending):
            part = pending.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                lost[part] = f"{type(error).__name__}: {error}"
            else:
                deliver(part, outcome)
    finally:
        for future, part in pending.items():
            if not future.cancel() and future.done() and future.exception() is None:
                deliver(part, future.result())
    return lost


def checked(workers: Any, executor: Any, most: int) -> tuple[int, Any]:
    """A study's ``workers`` and ``executor``."""
    workers = check.count(workers, "workers", most=most)
    if executor is None:
        return workers, None
    if workers > 1:
        raise ModelError("give either workers or executor, not both")
    if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are of another kind
        executor = executor.get_executor(pure=False)
    if not callable(getattr(executor, "submit", None)):
        raise ModelError(f"executor must have a submit method, but is {check.show(executor)}")
    return workers, executor


def on_executor(
    executor: Any, work: Work, points: range, deliver: Deliver, parts: int = _PARTS_FOR_AN_EXECUTOR
) -> dict[range, str]:
    if isinstance(executor, futures.ProcessPoolExecutor):
        from qcore.studies.workers import check_sendable

        check_sendable(work)
    return _gather(executor, work, parts_of(points, parts), deliver)


def _start_worker(work: Work) -> None:
    import multiprocessing

    from threadpoolctl import threadpool_limits

    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    gc.freeze()  # a collection would copy every page that is shared with the parent
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=leave_with_parent, daemon=True).start()
    threadpool_limits(1)
    _inherited.append(work)


def _do_inherited(part: range) -> Any:
    return _inherited[-1](part)


def _on_pool(workers: int, work: Work, parts: list[range], deliver: Deliver) -> dict[range, str]:
    from qcore.studies.workers import context_for, most_workers

    workers = min(workers, most_workers(), len(parts))
    pool = futures.ProcessPoolExecutor(workers, context_for(work), _start_worker, (work,))
    try:
        return _gather(pool, _do_inherited, parts, deliver)
    except BaseException:
        for process in list(pool._processes.values()):
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def on_processes(workers: int, work: Work, points: range, deliver: Deliver) -> dict[range, str]:
    """A worker that dies takes its pool along; a new pool goes on, as long as it gets anywhere."""
    parts, fruitless = parts_of(points, _PARTS_PER_WORKER * workers), 0
    lost: dict[range, str] = {}
    while parts and fruitless < 2:
        lost = _on_pool(workers, work, parts, deliver)
        fruitless += len(lost) == len(parts)
        # Backwards, so that a point that kills every worker holds up no others.
        parts = [part for part in reversed(parts) if part in lost]
    # Some of the rest only ran beside such a point.
    deaths = 0
    for part in parts if len(parts) > 1 else ():
        if not _on_pool(1, work, [part], deliver):
            del lost[part]
            deaths = 0
        elif (deaths := deaths + 1) == _MOST_DEATHS_IN_A_ROW:
            break
    return lost


@contextlib.contextmanager
def cluster(address: str) -> Iterator[futures.Executor]:
    """The Dask cluster whose scheduler is at the address, as an executor."""
    distributed = check.extra("distributed", "dask")
    if not address.strip():
        raise ModelError("the scheduler's address is empty; write, say, tcp://127.0.0.1:8786")
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)  # it would log tracebacks of what is reported below
    try:
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, OverflowError) as error:
            raise ModelError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
        with client:
            if not client.nthreads():
                warnings.warn("the cluster has no workers yet; waiting", QcoreWarning, stacklevel=3)
            try:
                yield client.get_executor(pure=False)
            except (distributed.KilledWorker, futures.CancelledError) as error:
                raise QcoreError(f"the cluster at {address!r} lost the work: {error!r}") from None
    finally:
        logger.setLevel(level)
