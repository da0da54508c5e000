"""The one folder that the designer may read and write."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.files import path_text
from qcore.io.model_files import SYNTAXES, read_document
from qcore.io.traces.paths import files_of
from qcore.network.fields import class_fault, fault
from qcore.processes.trace import FilePath


def _processes_in(value: Any) -> Iterator[Mapping[str, Any]]:
    """The processes that name files, at any depth, so that no new key can escape the guard."""
    if isinstance(value, Mapping):
        if value.get("type") in ("trace", "file"):
            yield value
        for item in value.values():
            yield from _processes_in(item)


class Folder:
    """Turns the names and paths that a page sends into files, refusing any that lead outside."""

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(path))
        if not self.path.is_dir():
            raise ModelError(f"there is no folder {str(path)!r}")

    def _holds(self, path: Path) -> bool:
        return Path(os.path.realpath(path)).is_relative_to(self.path)

    def model_names(self) -> list[str]:
        files = (file for file in self.path.iterdir() if file.suffix.lower() in SYNTAXES)
        return sorted(file.name for file in files if self._holds(file) and file.is_file())

    def model_file(self, name: Any) -> Path:
        """The model file of this name, which need not exist yet."""
        file = self.path / path_text(name)
        if file.name != name or not self._holds(file):
            raise ModelError(f"{check.show(name)} is not a file directly in the model's folder")
        if file.suffix.lower() not in SYNTAXES:
            raise ModelError(f"{check.show(name)} does not end in one of {', '.join(SYNTAXES)}")
        if os.path.lexists(file) and not os.path.isfile(file):
            raise ModelError(f"{check.show(name)} is not an ordinary file")
        return file

    def check_paths(self, document: Mapping[str, Any]) -> None:
        """Refuse a model whose traces or process files lie outside."""
        for group, located in (("stations", fault), ("classes", class_fault)):
            tables = document.get(group)
            for name, table in tables.items() if isinstance(tables, Mapping) else ():
                for key, value in table.items() if isinstance(table, Mapping) else ():
                    try:
                        for process in _processes_in(value):
                            self._check_process(process, self.path, follow=True)
                    except ModelError as error:
                        raise located(name, key, error) from None

    def has_patterns(self, document: Mapping[str, Any]) -> bool:
        """Whether some trace of a model is given by a pattern, or by a folder."""
        paths = (process.get("path") for process in _processes_in(document))
        named = (path for path in paths if isinstance(path, str) and "\0" not in path)
        return any(FilePath(path, self.path).is_pattern for path in named)

    def _holds_matches(self, path: FilePath) -> bool:
        """A pattern can lead outside through a link that it matches, or through ** and .."""
        if not path.is_pattern:
            return True
        return ".." not in Path(path).parts and all(map(self._holds, files_of([path])))

    def _check_process(self, table: Any, base: Path, *, follow: bool) -> None:
        if not isinstance(table, Mapping) or table.get("path") is None:
            return
        if isinstance(table["path"], list):
            for path in map(path_text, table["path"]):
                self._check_process({**table, "path": path}, base, follow=follow)
            return
        written = path_text(table["path"])
        # The reader tries a path as written, and then as one from Windows.
        for file in {base / written, base / written.replace("\\", "/")}:
            if not (self._holds(file) and self._holds_matches(FilePath(written, base))):
                raise ModelError(
                    f"{check.show(written)} lies outside the model's folder, where the designer "
                    "does not read; copy the file into it"
                )
            file = Path(os.path.realpath(file.parent), file.name)
            if follow and table.get("type") == "file" and os.path.isfile(file):
                # A process file may name a trace, but not another process file.
                process = read_document(file)[0].get("process")
                self._check_process(process, file.parent, follow=False)
