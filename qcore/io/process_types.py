"""The two types of process in a model that read another file: "trace" and "file"."""

import os
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.files import path_text
from qcore.io.model_files import load_process
from qcore.io.traces.options import COUNTED, KEYS, Options
from qcore.network.process_schema import ProcessType
from qcore.processes import Process, Trace
from qcore.processes.counts import Counts
from qcore.processes.resolution import detect_resolution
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
    for key in ("resolution",) if source == "path" else ("column", "where", "since", "sheet"):
        if key in keys:
            raise ModelError(f"the key {key!r} does not go with {source!r}")
    options = Options.checked(**keys)
    if source == "values":
        trace = _listed_trace(keys, options)
    elif isinstance(keys["path"], list | tuple):
        trace = _shared_trace([_trace_path(path, folder) for path in keys["path"]], options)
    else:
        trace = _shared_trace(_trace_path(keys["path"], folder), options)
    if rate is None and mean is None:
        return trace
    return trace.scaled(rate=rate, mean=mean).described_as({**trace.table, **_speed(rate, mean)})


def _speed(rate: Any, mean: Any) -> dict[str, float]:
    return {key: float(value) for key, value in _given(rate=rate, mean=mean).items()}


def _listed_trace(keys: dict[str, Any], options: Options) -> Trace:
    values, resolution = keys["values"], keys.get("resolution")
    if options.kind in COUNTED:
        interval = 1.0 if resolution is None else check.positive(resolution, "resolution")
        amounts = check.vector(values, "values")
        bad = (amounts < 0) | (amounts > 1e100)
        check.reject_entries(bad, amounts, "values", f"be {options.kind}, from 0 to 1e100")
        events = amounts * min(interval, 1e100) if options.kind == "rates" else amounts
        return Trace.of_counts(Counts(events, interval))
    if options.kind is not None:
        raise ModelError("the key 'kind' does not go with 'values', unless it is counts or rates")
    if options.ties == "batches" and resolution is not None:
        raise ModelError("a resolution spreads ties, so it does not go with ties = 'batches'")
    if keys.get("ties") == "spread" and resolution is None:
        resolution = detect_resolution(Trace(values).values)
    trace = Trace(values, resolution=resolution)
    return trace.as_batches() if options.ties == "batches" else trace


def _trace_path(path: Any, folder: Path | None) -> FilePath:
    written = path if isinstance(path, FilePath) else path_text(path)
    found = FilePath(written, folder)
    return found if found.is_pattern else _file_path(path, folder)


def _shared_trace(path: FilePath | list[FilePath], options: Options) -> Trace:
    from qcore.io.traces.paths import files_of
    from qcore.io.traces.reader import read_files

    files = files_of(path if isinstance(path, list) else [path])
    stamps = [(file, (status := file.stat()).st_size, status.st_ctime_ns) for file in files]
    key = repr((path, stamps, options))
    trace = _TRACES.get(key)
    if trace is None:
        trace = _TRACES[key] = read_files(path, options).trace
    return trace


def _file(*, folder: Path | None, path: Any, rate: Any = None, mean: Any = None) -> Process:
    found = _file_path(path, folder)
    process = load_process(found.location)
    if rate is not None or mean is not None:
        process = process.scaled(rate=rate, mean=mean)
    return process.referred_to_as({"type": "file", "path": found, **_speed(rate, mean)})


_TRACE_KEYS = ("path", *KEYS, "values", "resolution", "rate", "mean")
FILE_TYPES = {
    "trace": ProcessType(_trace, optional=_TRACE_KEYS, reads_files=True),
    "file": ProcessType(_file, ("path",), ("rate", "mean"), reads_files=True),
}
