"""How worker processes are started.

Forked workers start at once, need no main guard, and take lambdas along. But forking is safe on
Linux alone, and only while no other thread runs, of which Python warns since 3.12.
"""

import multiprocessing
import multiprocessing.context
import os
import pickle
import sys
import threading
from importlib.machinery import ModuleSpec
from types import FunctionType, SimpleNamespace
from typing import Any

from threadpoolctl import threadpool_info

from qcore.errors import ModelError

_CAN_FORK = sys.platform == "linux"
_FORKING_WARNS = sys.version_info >= (3, 12)
_MOST_ON_WINDOWS = 61


def most_workers() -> int:
    return _MOST_ON_WINDOWS if sys.platform == "win32" else sys.maxsize


class _Rehearsal(pickle.Pickler):
    """Pickles to nowhere, and notes whether unpickling would need the main script."""

    def __init__(self) -> None:
        super().__init__(SimpleNamespace(write=lambda data: None), pickle.HIGHEST_PROTOCOL)
        self.needs_main = False

    def reducer_override(self, part: Any) -> Any:
        named = part if isinstance(part, type | FunctionType) else type(part)
        self.needs_main |= named.__module__ == "__main__"
        return NotImplemented


def check_sendable(work: Any) -> bool:
    """Refuse what cannot be pickled, and say whether the work refers to the main script."""
    rehearsal = _Rehearsal()
    try:
        rehearsal.dump(work)
    except Exception as error:  # an object's own pickling may raise anything
        raise ModelError(
            f"a sampler or other function cannot be sent to a worker process ({error}); "
            "define it at the top level of a module, or use one worker"
        ) from None
    return rehearsal.needs_main


def _other_threads_run() -> bool:
    """Those of OpenBLAS do not count, since it stops them for a fork."""
    if threading.active_count() > 1 or "pyarrow" in sys.modules:
        return True
    pools = (each for each in threadpool_info() if each["internal_api"] == "openblas")
    try:
        return len(os.listdir("/proc/self/task")) > 1 + sum(p["num_threads"] - 1 for p in pools)
    except OSError:
        return False


def context_for(work: Any) -> Any:
    """The ``multiprocessing`` context whose workers can be given this work."""
    if not _CAN_FORK:
        if check_sendable(work) and not hasattr(sys.modules["__main__"], "__file__"):
            raise ModelError(
                "a sampler or other function from a notebook or a prompt cannot be sent to a "
                "worker process; define it at the top level of a module, or use one worker"
            )
        return multiprocessing.get_context("spawn")
    try:
        served = _FORKING_WARNS and _other_threads_run() and not check_sendable(work)
    except ModelError:
        served = False  # only a fork can take it along
    if not served:
        return multiprocessing.get_context("fork")
    context = _ServerContext()
    context.set_forkserver_preload(["__main__", "qcore.studies.sweep"])
    return context


if sys.platform != "win32":

    class _ServedProcess(multiprocessing.context.ForkServerProcess):
        """It does not run the main script again, which need therefore have no guard."""

        def start(self) -> None:
            main = sys.modules["__main__"]
            # multiprocessing leaves a main module of this name alone.
            spec, main.__spec__ = main.__spec__, ModuleSpec("__main__", None)
            try:
                super().start()
            finally:
                main.__spec__ = spec

    class _ServerContext(multiprocessing.context.ForkServerContext):
        Process = _ServedProcess
