"""The files that a path stands for: itself, those that match it, or the parts in its folder."""

import glob
import os
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.processes.trace import FilePath

MAX_TRACE_FILES = 10_000


def _natural(path: Path) -> list[str | int]:
    """So that log.9 comes before log.10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def _matching(path: FilePath) -> list[Path]:
    location = path.location
    if os.path.isdir(location):  # as Spark and pyarrow write a table
        flat = any(glob.iglob("*.parquet", root_dir=location))
        folder, pattern = location, "*.parquet" if flat else "*=*/**/*.parquet"
    elif os.path.lexists(location) or not path.is_pattern:
        return [location]
    else:
        # The folders above what was written may have such characters in their names.
        written = Path(path).parts
        count = len(written) - next(i for i, part in enumerate(written) if glob.has_magic(part))
        folder, pattern = Path(*location.parts[:-count]), os.path.join(*location.parts[-count:])
    names = islice(glob.iglob(pattern, root_dir=folder, recursive=True), MAX_TRACE_FILES + 1)
    found = [folder / name for name in names]
    check.count(len(found), "the number of files", least=0, most=MAX_TRACE_FILES)
    found = [file for file in found if os.path.isfile(file)]
    if not found:
        problem = "it is a folder; give a pattern" if folder == location else "no file matches it"
        raise ModelError(f"{path}: cannot read it: {problem}")
    return sorted(found, key=_natural)


def files_of(paths: Sequence[FilePath]) -> list[Path]:
    check.count(len(paths), "the number of files", most=MAX_TRACE_FILES)
    files: dict[str, Path] = {}
    for file in (file for path in paths for file in _matching(path)):
        if files.setdefault(os.path.realpath(file), file) is not file:
            raise ModelError(f"{file} is given twice, which would double its events")
        check.count(len(files), "the number of files", most=MAX_TRACE_FILES)
    return list(files.values())
