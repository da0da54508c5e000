"""Reading gaps, sizes or timestamps from logs, tables and arrays."""

from qcore._memory import within_memory
from qcore.io.files import PathLike, path_text
from qcore.processes.trace import FilePath, Trace

__all__ = ["read_trace"]


@within_memory
def read_trace(
    path: PathLike, *, column: str | int | None = None, kind: str | None = None
) -> Trace:
    """Read gaps, sizes or timestamps from a file, or from standard input if ``path`` is "-".

    The file is text (one number a line, CSV, TSV, JSON Lines, an access log), NumPy or MATLAB,
    and may be compressed. ``column`` is a name, or a number counted from 1. ``kind`` is
    "timestamps", or "gaps" for values to take as they are. Either is inferred if it is left out;
    where that would be a guess, ``ModelError`` lists the candidates.

    The trace's ``values`` are the gaps or sizes, and its ``notes`` say what was skipped or sorted.
    """
    from qcore.io.traces.reader import checked_options, read_at  # keeps `import qcore` light

    name = path_text(path)
    return read_at(None if path == "-" else FilePath(name), checked_options(column, kind), kind)
