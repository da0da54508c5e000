"""Stopping a solve that nobody waits for any more, as Ctrl-C would."""

import contextlib
import ctypes
import select
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from typing import TypeVar

_WATCH_SECONDS = 0.05

Outcome = TypeVar("Outcome")


def _has_hung_up(connection: socket.socket) -> bool:
    try:
        readable = select.select([connection], [], [], 0)[0]
        return bool(readable) and not connection.recv(1, socket.MSG_PEEK)
    except OSError:
        return True


def _is_importing(thread: int) -> bool:
    frame = sys._current_frames().get(thread)
    stack = traceback.walk_stack(frame) if frame else ()
    return any("importlib" in each.f_code.co_filename for each, _ in stack)


def while_connected(connection: socket.socket, call: Callable[[], Outcome]) -> Outcome:
    """What ``call`` returns. If the client hangs up first, it ends at its next line of Python."""
    outcomes: list[Outcome] = []
    lock = threading.Lock()

    def work() -> None:
        with contextlib.suppress(SystemExit):
            outcome = call()
            with lock:
                outcomes.append(outcome)

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    thread = worker.ident or 0
    while worker.is_alive():
        worker.join(_WATCH_SECONDS)
        with lock:
            # An import that is cut short can leave a module broken for every later request.
            if worker.is_alive() and not outcomes and _has_hung_up(connection):
                if _is_importing(thread):
                    continue
                # No solver catches SystemExit.
                stop = ctypes.py_object(SystemExit)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), stop)
                break
    if not outcomes:
        raise ConnectionAbortedError
    return outcomes[0]
