"""Reading gaps, sizes, timestamps or counts from logs, tables and arrays."""

from collections.abc import Mapping
from typing import Any

from qcore._memory import within_memory
from qcore.processes.trace import Trace

__all__ = ["read_trace"]


@within_memory
def read_trace(
    path: Any,
    *,
    column: str | int | None = None,
    kind: str | None = None,
    where: Mapping[Any, Any] | None = None,
    since: str | int | None = None,
    sheet: str | int | None = None,
    ties: str = "spread",
) -> Trace:
    """Read gaps, sizes, timestamps or counts from a log, a table or an array.

    Parameters
    ----------
    path
        A file, which may be packed: text, JSON, Parquet, Arrow, Excel, NumPy or MATLAB. Or a
        list of files, a pattern such as ``"logs/*.gz"``, ``"-"`` for standard input, a pandas
        series or frame, an Arrow table or a NumPy array.
    column
        A name, or a number counted from 1. By default, the one column that can be meant.
    kind
        ``"timestamps"``; ``"gaps"`` for values to take as they are; ``"counts"`` or ``"rates"``
        of events in each interval. By default, one of the first two, as the data show.
    where
        Keeps the rows whose columns hold these values. A value may be a list of alternatives,
        and ``*`` in a text stands for any characters.
    since
        The column of the starts. The trace is then the durations from there to ``column``.
    sheet
        A workbook's sheet, by name or by number from 1.
    ties
        Whether events that share a time are ``"spread"`` over the clock's tick, or are true
        ``"batches"``.

    Returns
    -------
    Trace
        Its ``values`` are the gaps or sizes. Its ``notes`` say what was chosen, skipped or
        sorted, and what is in doubt.

    Raises
    ------
    ModelError
        If the data cannot be read, or the column or the kind would be a guess.

    Examples
    --------
    >>> import numpy as np
    >>> read_trace(np.array([10, 12, 17]), kind="timestamps").values.tolist()
    [2.0, 5.0]
    """
    from qcore.io.traces.options import Options  # keeps `import qcore` light
    from qcore.io.traces.reader import read_any

    options = Options.checked(
        column=column, kind=kind, where=where, since=since, sheet=sheet, ties=ties
    )
    return read_any(path, options).trace
