"""The standard streams and Ctrl-C. It imports little, so that it is in place early."""

import contextlib
import errno
import os
import signal
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

INTERRUPTED = 130


class Interrupts:
    """While the command is ``starting`` there is nothing to tidy up, so Ctrl-C ends it at once.

    An exception could be swallowed, or printed, in the middle of an import.
    """

    def __init__(self, starting: bool) -> None:
        self.starting, self.seen = starting, False

    def __enter__(self) -> "Interrupts":
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            with contextlib.suppress(ValueError):  # this is not the main thread
                signal.signal(signal.SIGINT, self)
        return self

    def __exit__(self, *_: object) -> None:
        if signal.getsignal(signal.SIGINT) is self:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def __call__(self, *_: Any) -> None:
        if self.starting:
            _tell("error: interrupted")
            os._exit(INTERRUPTED)
        self.seen = True
        raise KeyboardInterrupt


@contextlib.contextmanager
def _writing(stream: TextIO) -> Iterator[None]:
    """After a failure the stream leads nowhere, or Python would complain again as it ends."""
    try:
        yield
        stream.flush()
    except OSError as error:
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if error.errno in (errno.EPIPE, errno.EINVAL):  # the latter on Windows
            raise BrokenPipeError from None
        raise OSError(f"cannot write to standard output: {error.strerror}") from None


def flush() -> None:
    if sys.stdout is not None:
        with _writing(sys.stdout):
            pass


def show(text: str) -> None:
    """Write to standard output, with the line ends as they are: those of CSV are CR LF already."""
    stream = sys.stdout
    if stream is None:
        raise OSError("cannot write to standard output: it is closed; name a file with --output")
    encoding = stream.encoding or "utf-8"
    data = text.encode(encoding, "backslashreplace")
    with _writing(stream):
        if hasattr(stream, "buffer"):
            stream.flush()
            stream.buffer.write(data)
        else:
            stream.write(data.decode(encoding))


def _tell(line: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError), _writing(sys.stderr):
            sys.stderr.write(line + "\n")


def warn(messages: Iterable[str]) -> None:
    from qcore._warnings import summarised
    from qcore.report.tables import printable

    for message in summarised(messages):
        _tell(f"warning: {printable(message)}")


def complain(problem: object, status: int) -> int:
    from qcore.report.tables import printable

    _tell("error: " + "\n".join(map(printable, str(problem).split("\n"))))
    return status
