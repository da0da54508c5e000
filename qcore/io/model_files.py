"""Model files and process files: TOML, JSON and JMT."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from qcore import _checks as check
from qcore._memory import within_memory
from qcore.errors import ModelError
from qcore.io import toml_text
from qcore.io.files import PathLike, decode, path_text, read_limited, write_atomically
from qcore.io.model_text import line_of, parse_model
from qcore.network import Network
from qcore.network.process_schema import check_keys, process_from_dict
from qcore.network.versions import check_version, check_version_suffices, versioned
from qcore.processes import Process
from qcore.processes.from_scipy import law_or_itself
from qcore.processes.trace import FilePath

MAX_MODEL_BYTES = 128 * 2**20
SYNTAXES = {".toml": "toml", ".json": "json", ".jsimg": "jmt", ".jsimw": "jmt", ".jmva": "jmva"}
JMT_SYNTAXES = ("jmt", "jmva")

Built = TypeVar("Built")


@within_memory
def load(path: PathLike) -> Network:
    """Read a model from a TOML, JSON or JMT file.

    Parameters
    ----------
    path : str or path
        The file. Relative paths inside it start at its folder.

    Returns
    -------
    Network
        The model, checked as a whole.

    Raises
    ------
    ModelError
        If the file cannot be read, or is invalid. The message names the file, the line, the station
        and the key.

    See Also
    --------
    save, Network.from_dict

    Examples
    --------
    >>> import qcore as qc
    >>> qc.save(qc.example("feedback"), "model.toml")
    >>> list(qc.load("model.toml").stations)
    ['a', 'b', 'c']
    """
    return _load(path, _network)


def load_process(path: PathLike) -> Process:
    """Read a process that `save` or ``qcore fit --save`` wrote.

    Parameters
    ----------
    path : str or path
        A TOML or JSON file.

    Returns
    -------
    Process
        The process.

    Raises
    ------
    ModelError
        If the file cannot be read, or holds no valid process.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.save(qc.Erlang(4, mean=2), "service.toml")
    >>> qc.load_process("service.toml")
    <Erlang mean=2 scv=0.25 phases=4>
    """
    return _load(path, _process)


def save(content: Network | Process, path: PathLike) -> None:
    """Write a network or a process to a file.

    The file is replaced in one step. Relative paths are rewritten to lead from its folder to the
    same traces and process files.

    Parameters
    ----------
    content : Network or Process
        What to write. The result of a fit stands for its process.
    path : str or path
        The file. Its ending picks the format: ``.json``; ``.jsimg``, ``.jsimw`` or ``.jmva`` for
        JMT, which holds only networks; or else TOML.

    Raises
    ------
    ModelError
        If the content is invalid, or the file cannot be written.
    UnsupportedError
        If the format cannot hold the content.

    See Also
    --------
    load, load_process

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.example("feedback")
    >>> qc.save(net, "model.json")
    >>> qc.load("model.json") == net
    True
    """
    file = Path(path_text(path))
    syntax = SYNTAXES.get(file.suffix.lower(), "toml")
    write_atomically(file, file_text(content, syntax, file.parent))


def file_text(content: Network | Process, syntax: str, folder: Path) -> str:
    """What ``save`` writes to a file in ``folder``."""
    if isinstance(content, Network):
        content.validate()
        if syntax == "jmt":
            from qcore.io.jmt.writer import jmt_text

            return jmt_text(content)
        if syntax == "jmva":
            from qcore.io.jmt.jmva_writer import jmva_text

            return jmva_text(content)
        document = content.to_dict()
    else:
        process = law_or_itself(getattr(content, "process", content))
        if not isinstance(process, Process) or syntax in JMT_SYNTAXES:
            what = "a Network" if syntax in JMT_SYNTAXES else "a Network or a process"
            raise ModelError(f"expected {what} to save, not {check.show(content)}")
        document = versioned({"process": process.to_dict()})
    document = relocated(document, folder)
    if syntax == "json":
        return json.dumps(document, indent=2, allow_nan=False) + "\n"
    return toml_text.dumps(document)


def relocated(value: Any, folder: Path) -> Any:
    """The tables, with paths that lead from ``folder`` to the files that they led to."""
    if isinstance(value, Mapping):
        return {key: relocated(item, folder) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], FilePath):
        return [relocated(item, folder) for item in value]
    if not isinstance(value, FilePath):
        return value
    path = str(value)
    if FilePath(path, folder).location != value.location:
        try:
            path = Path(os.path.relpath(value.location, os.path.realpath(folder))).as_posix()
        except ValueError:  # on another drive
            path = str(value.location)
    if path.encode(errors="replace").decode() != path:
        raise ModelError(f"the path {path!a} is not valid Unicode; rename the file")
    return path


def read_document(path: PathLike) -> tuple[dict[str, Any], str | None]:
    """A file's tables, unchecked, and its text unless it is a JMT model."""
    text = decode(read_limited(path_text(path), MAX_MODEL_BYTES))
    syntax = {"{": "json", "<": "jmt"}.get(text.lstrip()[:1])
    syntax = syntax or SYNTAXES.get(Path(path).suffix.lower(), "toml")
    if syntax in JMT_SYNTAXES:
        from qcore.io.jmt.reader import read_jmt

        return read_jmt(text, Path(path).parent), None
    if "\0" in text:
        raise ModelError("this is not a text file, so it is no model in TOML, JSON or JMT")
    return parse_model(text, syntax), text


def _load(path: PathLike, build: Callable[[dict[str, Any], Path], Built]) -> Built:
    name, text = path_text(path), None
    try:
        document, text = read_document(name)
        built = build(document, Path(name).parent)
        check_version_suffices(document)
        return built
    except ModelError as error:
        line = text and line_of(text, error)
        place = f"{name}: line {line}" if line else name
        error.args = (f"{place}: {error}",)
        raise error from None


def _network(document: dict[str, Any], folder: Path) -> Network:
    if "process" in document and "stations" not in document:
        raise ModelError(
            "this file holds a process, not a network; a station can use it as "
            '{ type = "file", path = "..." }'
        )
    return Network.from_dict(document, folder=folder)


def _process(document: dict[str, Any], folder: Path) -> Process:
    check_version(document)
    table = document.get("process")
    if not isinstance(table, Mapping):
        raise ModelError("a process file needs a table called process")
    check_keys(document, ("version", "process"))
    if table.get("type") == "file":
        raise ModelError("a process file cannot refer to another", key="type")
    return process_from_dict(table, folder)
