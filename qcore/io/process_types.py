"""The two types of process in a model that read another file: "trace" and "file"."""

import os
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from qcore.errors import ModelError
from qcore.io.files import path_text
from qcore.io.model_files import load_process
from qcore.network.process_schema import ProcessType
from qcore.processes import Process, Trace
from qcore.processes.trace import FilePath

# Stations that name one file share one trace, and so one copy in memory.
_TRACES: WeakValueDictionary[str, Trace] = WeakValueDictionary()


def _file_path(path: Any, folder: Path | None) -> FilePath:
    written = path if isinstance(path, FilePath) else path_text(path)
    found = FilePath(written, folder)
    if "\\" in written and not _is_file(found):  # written on Windows
        found.location = FilePath(written.replace("\\", "/"), folder).location
    if not _is_file(found):
        raise ModelError(f"there is no file {str(found.location)!r}")
    return found


def _is_file(path: FilePath) -> bool:
    return os.path.isfile(path.location)


def _given(**keys: Any) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def _trace(*, folder: Path | None, rate: Any = None, mean: Any = None, **keys: Any) -> Process:
    keys = _given(**keys)
    if ("path" in keys) == ("values" in keys):
        raise ModelError("type 'trace' needs either the key 'path' or the key 'values'")
    source = "path" if "path" in keys else "values"
    for key in ("resolution",) if source == "path" else ("column", "kind"):
        if key in keys:
            raise ModelError(f"the key {key!r} does not go with {source!r}")
    if source == "values":
        trace = Trace(**keys)
    else:
        trace = _shared_trace(
            _file_path(keys["path"], folder), keys.get("column"), keys.get("kind")
        )
    if rate is None and mean is None:
        return trace
    return trace.scaled(rate=rate, mean=mean).described_as({**trace.table, **_speed(rate, mean)})


def _speed(rate: Any, mean: Any) -> dict[str, float]:
    return {key: float(value) for key, value in _given(rate=rate, mean=mean).items()}


def _shared_trace(path: FilePath, column: Any, kind: Any) -> Trace:
    from qcore.io.traces.reader import checked_options, read_at

    column = checked_options(column, kind)
    status = path.location.stat()
    key = repr((path, path.location, status.st_size, status.st_ctime_ns, column, kind))
    trace = _TRACES.get(key)
    if trace is None:
        trace = _TRACES[key] = read_at(path, column, kind)
    return trace


def _file(*, folder: Path | None, path: Any, rate: Any = None, mean: Any = None) -> Process:
    found = _file_path(path, folder)
    process = load_process(found.location)
    if rate is not None or mean is not None:
        process = process.scaled(rate=rate, mean=mean)
    return process.referred_to_as({"type": "file", "path": found, **_speed(rate, mean)})


_TRACE_KEYS = ("path", "column", "kind", "values", "resolution", "rate", "mean")
FILE_TYPES = {
    "trace": ProcessType(_trace, optional=_TRACE_KEYS, reads_files=True),
    "file": ProcessType(_file, ("path",), ("rate", "mean"), reads_files=True),
}
