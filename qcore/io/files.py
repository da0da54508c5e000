"""Reading text in whatever encoding it was saved, and writing a file whole or not at all."""

import codecs
import os
import secrets
import shutil
import stat
from pathlib import Path

from qcore import _checks as check
from qcore.errors import ModelError

PathLike = str | os.PathLike[str]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def path_text(path: object) -> str:
    """A path as text that the operating system can take."""
    try:
        text = os.fsdecode(path)  # type: ignore[arg-type]
        if text and b"\0" not in os.fsencode(text):
            return text
    except (TypeError, UnicodeError):
        pass
    raise ModelError(f"expected the path of a file, not {check.show(path)}")


def read_limited(path: str, limit: int) -> bytes:
    """The bytes of a file or a pipe, if there are at most ``limit``."""
    try:
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            size = status.st_size if stat.S_ISREG(status.st_mode) else limit
            data = file.read(size + 1) if size <= limit else b""
    except OSError as error:
        raise ModelError(f"cannot read it: {error.strerror}") from None
    if size > limit or len(data) > limit:
        raise ModelError(f"the file is larger than the limit of {limit >> 20} MiB")
    return data


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zero bytes show that text is in one."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2], data[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) > 1 and 10 * low.count(0) < len(low):
            return encoding
    return None


def decode(data: bytes) -> str:
    """Text from Unicode in any of its encodings, or else from Windows' Western code page."""
    try:
        return data.decode(wide_encoding(data) or "utf-8-sig")
    except UnicodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode(wide_encoding(data) or "cp1252", "replace")


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace the file in one step, keeping its permissions and any link that leads to it."""
    data = content.encode() if isinstance(content, str) else content
    target = Path(os.path.realpath(path_text(path)))
    draft = target.parent / f".qcore-{secrets.token_hex(8)}.tmp"
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            Path(path).write_bytes(data)  # a pipe or a device cannot be replaced
            return
        try:
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ModelError(f"cannot write {os.fspath(path)}: {error.strerror}") from None
