"""Opening and saving the model files of one folder."""

import contextlib
import functools
import hashlib
import json
import os
import stat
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
from qcore.io.toml_edit import Edited, Successors, edit_model, guessed_successors
from qcore.network.versions import FORMAT_VERSION, check_version, versioned

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_SETTINGS = {"version", "name", "population", "time", "classes"}


class ConflictError(ModelError):
    """Saving would replace something that the page has not seen."""


class CommentsError(ModelError):
    """Saving would lose these ``comments``."""

    def __init__(self, name: str, comments: list[str]) -> None:
        super().__init__(f"some comments cannot be kept in {name}")
        self.comments = comments


class Opened(NamedTuple):
    document: dict[str, Any]
    name: str
    """The file to save to."""
    revision: str | None
    """A digest of that file as it was read; None if the model did not come from it."""
    notes: tuple[str, ...] = ()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@functools.lru_cache(maxsize=8)
def _revision(file: Path, stamps: tuple[int, ...]) -> str:
    return _digest(read_limited(str(file), MAX_MODEL_BYTES))


def _syntax(file: Path) -> str:
    return SYNTAXES[file.suffix.lower()]


def _is_read_only(file: Path) -> bool:
    """Replacing a file asks only for the folder's permission, and a superuser needs none."""
    return not (os.access(file, os.W_OK) and file.stat().st_mode & _WRITABLE)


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

    def revision(self, name: str) -> str | None:
        """That of the file as it is now, or None. It is read only if its stamps have changed."""
        file = self.folder.model_file(name)
        if not os.path.exists(file):
            return None
        status = file.stat()
        return _revision(file, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))

    def save(
        self,
        name: str,
        document: dict[str, Any],
        *,
        revision: str | None,
        replace: bool,
        deleted: Collection[str] = (),
        successors: Successors | None = None,
        source: str | None = None,
        may_lose: Collection[str] | None = None,
    ) -> str:
        """Write the model that was edited from ``revision``, and return the new revision.

        An existing file gives way only with ``replace``, and only if it is still that revision.
        The text to edit is that of ``source``, an earlier revision, if one is given.
        ``successors`` say what became of its names. Without them, ``deleted`` are the stations that
        are gone, and the others are known by their places. Given ``may_lose``, the loss of any
        other comment is refused.
        """
        file = self.folder.model_file(name)
        if _syntax(file) in JMT_SYNTAXES:
            raise ModelError("the designer saves .toml and .json; `qcore convert` writes JMT")
        document = self._with_version(document)
        with self._lock:
            if os.path.exists(file):
                if not replace or revision is None:
                    raise ConflictError(f"there is already a file called {name}")
                if _digest(read_limited(str(file), MAX_MODEL_BYTES)) != revision:
                    raise ConflictError(f"{name} has changed on disk since it was opened")
                if _is_read_only(file):
                    raise ModelError(f"{name} is read-only")
            try:
                if _syntax(file) == "json":
                    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
                    text, lost = Edited(text + "\n", [])
                else:
                    before = self._texts.get(source or revision or "", "")
                    if before and successors is None:
                        successors = guessed_successors(parse_model(before), document, deleted)
                    text, lost = edit_model(before, document, successors)
                data = text.encode()
            except (TypeError, ValueError) as error:
                raise ModelError(f"cannot write the model as {name}: {error}") from None
            if may_lose is not None and (lost := [line for line in lost if line not in may_lose]):
                raise CommentsError(name, lost)
            write_atomically(file, data)
            if _syntax(file) == "toml":
                self._texts[_digest(data)] = text
        return _digest(data)

    def _with_version(self, document: dict[str, Any]) -> dict[str, Any]:
        """A file that claims version 1 would not load once an edit has added a newer key."""
        if document.get("version") != 1:
            return document
        if self.folder.has_patterns(document):
            return {**document, "version": FORMAT_VERSION}
        with contextlib.suppress(AttributeError):  # a draft may hold anything
            return versioned(document)
        return document
