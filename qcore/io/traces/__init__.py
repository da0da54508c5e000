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
    r"""Read gaps, sizes, timestamps or counts from a log, a table or an array.

    Parameters
    ----------
    path : path-like, list of path-like, or array_like
        A file, which may be packed: text, JSON, Parquet, Arrow, Excel, NumPy or MATLAB. Or a
        list of files, a pattern such as ``"logs/*.gz"``, ``"-"`` for standard input, a pandas
        series or frame, an Arrow table or a NumPy array.
    column : str or int, optional
        A name, or a number counted from 1. By default, the one column that can be meant.
    kind : {"timestamps", "gaps", "counts", "rates"}, optional
        ``"timestamps"``; ``"gaps"`` for values to take as they are; ``"counts"`` or ``"rates"``
        of events in each interval. By default, one of the first two, as the data show.
    where : mapping, optional
        Keeps the rows whose columns hold these values. A value may be a list of alternatives,
        and ``*`` in a text stands for any characters.
    since : str or int, optional
        The column of the starts. The trace is then the durations from there to ``column``.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1.
    ties : {"spread", "batches"}, default "spread"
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
    MissingExtraError
        For a workbook, without the extra ``excel``.

    See Also
    --------
    Trace : The same from values that need no reading.

    Examples
    --------
    >>> import pathlib
    >>> import qcore as qc
    >>> log = pathlib.Path("calls.csv")
    >>> _ = log.write_text(
    ...     "start,end,line\n"
    ...     "2024-03-05 10:00:00,2024-03-05 10:00:40,sales\n"
    ...     "2024-03-05 10:00:07,2024-03-05 10:02:07,support\n"
    ...     "2024-03-05 10:00:30,2024-03-05 10:01:00,sales\n"
    ... )
    >>> qc.read_trace(log, column="start").values.tolist()
    [7.0, 23.0]

    The durations of one kind of row:

    >>> qc.read_trace(log, column="end", since="start", where={"line": "sales"}).values.tolist()
    [40.0, 30.0]

    Data in memory:

    >>> import numpy as np
    >>> qc.read_trace(np.array([10, 12, 17]), kind="timestamps").values.tolist()
    [2.0, 5.0]
    """
    from qcore.io.traces.options import Options  # keeps `import qcore` light
    from qcore.io.traces.reader import read_any

    options = Options.checked(
        column=column, kind=kind, where=where, since=since, sheet=sheet, ties=ties
    )
    return read_any(path, options).trace
