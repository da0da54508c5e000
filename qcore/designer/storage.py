"""Opening and saving the model files of one folder."""

import hashlib
import json
import os
import threading
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from qcore._warnings import collected
from qcore.designer.folder import Folder
from qcore.errors import ModelError
from qcore.io.files import read_limited, write_atomically
from qcore.io.model_files import JMT_SYNTAXES, MAX_MODEL_BYTES, SYNTAXES, read_document
from qcore.io.model_text import parse_model
from qcore.io.toml_edit import apply_model
from qcore.network.versions import check_version, versioned

_SETTINGS = {"version", "name", "population", "time"}


class ConflictError(ModelError):
    """Saving would replace something that the page has not seen."""


class Opened(NamedTuple):
    document: dict[str, Any]
    name: str
    """The file to save to."""
    revision: str | None
    """A digest of that file as it was read; None if the model did not come from it."""
    notes: tuple[str, ...] = ()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _syntax(file: Path) -> str:
    return SYNTAXES[file.suffix.lower()]


class Storage:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._lock = threading.Lock()
        # TOML by revision, so that a copy keeps its comments even if the original has changed.
        self._texts: dict[str, str] = {}

    def open(self, name: str | None) -> Opened:
        """The model in a file; an empty one without a name, or if the file is yet to be made."""
        empty = versioned({"stations": {}})
        if name is None:
            return Opened(empty, self._unused_name("model"), None)
        file = self.folder.model_file(name)
        if not os.path.exists(file) and _syntax(file) not in JMT_SYNTAXES:
            return Opened(empty, name, None, (f"{name} is new; saving will create it",))
        try:
            with self._lock:
                # The digest comes first: a change in between then shows as a conflict.
                data = read_limited(str(file), MAX_MODEL_BYTES)
                if not data.strip() and _syntax(file) not in JMT_SYNTAXES:
                    return Opened(empty, name, _digest(data))
                return self._read(file, _digest(data))
        except ModelError as error:
            raise ModelError(f"{name}: {error}") from None

    def _read(self, file: Path, revision: str) -> Opened:
        with collected() as caught:
            document, text = read_document(file)
        check_version(document)
        if "stations" not in document and document.keys() - _SETTINGS:
            raise ModelError("it has no stations, so it is not a network")
        notes = tuple(caught)
        if text is None or _syntax(file) in JMT_SYNTAXES:
            name = self._unused_name(file.stem)
            return Opened(document, name, None, (f"{file.name} will be saved as {name}", *notes))
        if not text.lstrip().startswith("{"):
            self._texts[revision] = text
        return Opened(document, file.name, revision, notes)

    def _unused_name(self, stem: str) -> str:
        name, number = f"{stem}.toml", 1
        while os.path.lexists(self.folder.path / name):
            number += 1
            name = f"{stem}-{number}.toml"
        return name

    def save(
        self,
        name: str,
        document: dict[str, Any],
        *,
        revision: str | None,
        replace: bool,
        deleted: Collection[str] = (),
    ) -> str:
        """Write the model that was edited from ``revision``, and return the new revision.

        An existing file gives way only with ``replace``, and only if it is still that revision.
        ``deleted`` are the stations of that revision that are gone, rather than renamed.
        """
        file = self.folder.model_file(name)
        if _syntax(file) in JMT_SYNTAXES:
            raise ModelError("the designer saves .toml and .json; `qcore convert` writes JMT")
        with self._lock:
            try:
                if _syntax(file) == "json":
                    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
                    text += "\n"
                else:
                    text = _edited(self._texts.get(revision or "", ""), document, deleted)
                data = text.encode()
            except (TypeError, ValueError) as error:
                raise ModelError(f"cannot write the model as {name}: {error}") from None
            if os.path.exists(file):
                if not replace or revision is None:
                    raise ConflictError(f"there is already a file called {name}")
                if _digest(read_limited(str(file), MAX_MODEL_BYTES)) != revision:
                    raise ConflictError(f"{name} has changed on disk since it was opened")
            write_atomically(file, data)
            if _syntax(file) == "toml":
                self._texts[_digest(data)] = text
        return _digest(data)


def _edited(text: str, document: dict[str, Any], deleted: Collection[str]) -> str:
    if text and deleted:
        # Renamed stations are known by their places, which deletions would shift.
        before = parse_model(text)
        left = {k: v for k, v in before.get("stations", {}).items() if k not in deleted}
        text = apply_model(text, {**before, "stations": left})
    return apply_model(text, document)
