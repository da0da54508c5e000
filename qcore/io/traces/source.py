"""A trace's bytes: from a file or a pipe, unpacked, within limits, in blocks of whole lines."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.files import wide_encoding

MAX_TRACE_BYTES = 16 * 2**30
MAX_TRACE_VALUES = 100_000_000
MAX_LINE_BYTES = 2**20
# Past this size, an archive may unpack to at most MAX_PACKING_RATIO times its own.
MAX_FREELY_UNPACKED_BYTES = 2**27
MAX_PACKING_RATIO = 500
MAX_ARCHIVE_DEPTH = 2
BLOCK_BYTES = 2**22


class _ArrowStream(io.RawIOBase):
    """What pyarrow unpacks from a file. It cannot seek, so going back starts again."""

    def __init__(self, codec: str, file: IO[bytes]) -> None:
        self._codec, self._file = codec, file
        self._rewind()

    def _rewind(self) -> None:
        import pyarrow as pa

        self._file.seek(0)
        # pyarrow closes what it was given, so it gets a view of the file.
        view = SimpleNamespace(read=self._file.read, closed=False, close=lambda: None)
        self._stream = pa.CompressedInputStream(pa.PythonFile(view, "r"), self._codec)
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            size = self._stream.readinto(buffer)
        except OSError as error:
            raise EOFError(error) from None
        self._position += size
        return size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            self.seek(MAX_TRACE_BYTES)
        target = offset if whence == os.SEEK_SET else self._position + offset
        if target < self._position:
            self._rewind()
        while self._position < target and self.read(min(target - self._position, BLOCK_BYTES)):
            pass
        return self._position


def _by_arrow(codec: str, file: IO[bytes]) -> IO[bytes]:
    return io.BufferedReader(_ArrowStream(codec, file))


_UNPACKERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(_by_arrow, "zstd"),
    rb"\x04\x22\x4d\x18": partial(_by_arrow, "lz4"),
}
_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\.[^./]|(thumbs\.db|desktop\.ini)$)|/$", re.I)
_PAPERWORK = re.compile(r"(^|/)(readme|licen[cs]e)[^/]*$", re.I)
_ONLY_PAPERWORK = re.compile(r"(^|/)(readme|licen[cs]e)(\.(txt|md|rst|html|pdf))?$", re.I)
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


class Source:
    """Unpacked bytes that can be read more than once.

    ``arrays`` is set for a .npz file, and ``workbook`` for an .xlsx file.
    """

    def __init__(self, file: IO[bytes], stack: ExitStack, *, packed: bool = True) -> None:
        size = file.seek(0, os.SEEK_END)
        self.limit = min(max(MAX_FREELY_UNPACKED_BYTES, MAX_PACKING_RATIO * size), MAX_TRACE_BYTES)
        self.check_size(size)
        self.file = self._raw = file
        self._packed, self._counted = size, False
        self.arrays: zipfile.ZipFile | None = None
        self.workbook: zipfile.ZipFile | None = None
        self.stack = stack
        for _ in range(MAX_ARCHIVE_DEPTH + 1):
            if not (packed and self._unpack(stack)):
                return
        raise ModelError(f"archives are nested more than {MAX_ARCHIVE_DEPTH} deep")

    def start(self, size: int) -> bytes:
        """The first bytes. The file is left rewound."""
        self.file.seek(0)
        data = self.file.read(size)
        self.file.seek(0)
        return data

    @property
    def plain_path(self) -> str | None:
        """The file's path, if its bytes can be read from there as they are."""
        name = getattr(self._raw, "name", None)
        return name if self.file is self._raw and isinstance(name, str) else None

    def lines_like(self, first: Sequence[str]) -> int:
        """A little over the number of lines, judged by the first; 0 for a packed file."""
        if self.file is not self._raw:
            return 0
        return int(1.05 * self._packed * len(first) / (sum(map(len, first)) + len(first) + 1))

    def check_size(self, size: int) -> None:
        if size > MAX_TRACE_BYTES:
            raise ModelError(f"the trace is larger than the limit of {MAX_TRACE_BYTES >> 30} GiB")
        if size > self.limit:
            raise ModelError(
                f"it unpacks to more than {MAX_PACKING_RATIO} times its size, which is the limit; "
                "if you trust it, unpack it first"
            )

    def check_lines(self, so_far: int) -> None:
        """If the file looks set to pass a limit, run ahead to see, before its lines are parsed."""
        check_count(so_far)
        share = self._raw.tell() / max(self._packed, 1)
        position = self.file.tell()
        if self._counted or (so_far <= share * MAX_TRACE_VALUES and position <= share * self.limit):
            return
        self._counted = True
        while data := self.file.read(BLOCK_BYTES):
            so_far += count_line_ends(data)
            check_count(so_far)
            self.check_size(self.file.tell())
        self.file.seek(position)

    def _unpack(self, stack: ExitStack) -> bool:
        magic = self.start(10)
        for prefix, unpacker in _UNPACKERS.items():
            if re.match(prefix, magic):
                self.file = stack.enter_context(unpacker(self.file))
                return True
        if not magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return False
        try:
            return self._unzip(stack)
        except (UnicodeError, OverflowError):
            raise zipfile.BadZipFile("its list of files is unreadable") from None

    def _unzip(self, stack: ExitStack) -> bool:
        archive = stack.enter_context(zipfile.ZipFile(self.file))
        members = [item for item in archive.infolist() if not _HIDDEN.search(item.filename)]
        if any(member.flag_bits & 1 for member in members):
            raise ModelError("the archive needs a password; unpack it first")
        for paperwork in (_ONLY_PAPERWORK, _PAPERWORK):
            members = [item for item in members if not paperwork.search(item.filename)] or members
        names = [member.filename for member in members]
        if "[Content_Types].xml" in names or "mimetype" in names:
            if not any(re.fullmatch(r"xl/workbook\w*\.xml", name) for name in names):
                raise ModelError(
                    "this document is no .xlsx workbook; save the data as CSV or .xlsx"
                )
            self.workbook = archive
            return False
        if names and all(name.endswith(".npy") for name in names):
            self.arrays = archive
            return False
        if len(members) != 1:
            raise ModelError(
                f"the archive must hold one trace, but holds {check.show(names)}; "
                "unpack it, and give the files"
            )
        self.check_size(members[0].file_size)
        self.file = stack.enter_context(archive.open(members[0]))
        return True

    def utf8(self) -> Iterator[bytes]:
        """The text in pieces, without a byte-order mark. Single-byte encodings pass unchanged."""
        head = self.start(4096)
        encoding = wide_encoding(head)
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")("replace")
        old_mac = b"\r" in head and b"\n" not in head[:-1] and head.count(b"\r") > 1
        total = 0
        while data := self.file.read(BLOCK_BYTES):
            first, total = not total, total + len(data)
            self.check_size(total)
            if encoding:
                data = decoder.decode(data).encode()
            if first:
                data = data.removeprefix(codecs.BOM_UTF8)
            yield data.replace(b"\r", b"\n") if old_mac else data

    def blocks(self) -> Iterator[bytes]:
        """The text in blocks of whole lines."""
        rest = b""
        for piece in self.utf8():
            # One copy joins the rest to the piece and cuts it, unless quotes must be counted.
            data, rest = (rest + piece, b"") if b'"' in piece or b'"' in rest else (piece, rest)
            cut = record_end(data, 0, len(data))
            if len(data) - cut + (0 if cut else len(rest)) > MAX_LINE_BYTES:
                raise ModelError(f"a line is longer than the limit of {MAX_LINE_BYTES:,} bytes")
            if len(piece) < BLOCK_BYTES // 4:  # the last piece
                cut = len(data)
            if cut:
                yield rest + memoryview(data)[:cut]
            rest = data[cut:] if cut else rest + data
        if rest:
            yield rest


def record_end(data: bytes, start: int, stop: int) -> int:
    """Just past the last line end in the range, avoiding one inside quotes; else ``start``."""
    last = cut = max(data.rfind(b"\n", start, stop) + 1, start)
    if data.find(b'"', start, cut) < 0:
        return cut
    quotes = data.count(b'"', start, cut)
    for _ in range(100):
        if quotes % 2 == 0:
            return cut
        earlier = data.rfind(b"\n", start, cut - 1) + 1
        if not earlier:
            break
        quotes, cut = quotes - data.count(b'"', earlier, cut), earlier
    return last


def joined_files(what: str) -> ModelError:
    return ModelError(
        f"more follows the end of the first {what}, as if files were joined; "
        "keep them apart, and give them all"
    )


def count_line_ends(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def check_count(values: int) -> None:
    if values > MAX_TRACE_VALUES:
        raise ModelError(f"the trace has more values than the limit of {MAX_TRACE_VALUES:,}")


def _spooled(pipe: IO[Any], stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while copy.tell() <= MAX_TRACE_BYTES and (data := pipe.read(BLOCK_BYTES)):
        copy.write(data.encode(errors="replace") if isinstance(data, str) else data)
    return copy


@contextmanager
def opened(path: str) -> Iterator[Source]:
    """The source at ``path``, or standard input for "-". Failures to read become ModelErrors."""
    try:
        with ExitStack() as stack:
            if path == "-":
                file = _spooled(getattr(sys.stdin, "buffer", sys.stdin), stack)
            else:
                file = stack.enter_context(open(path, "rb"))
                mode = os.fstat(file.fileno()).st_mode
                if stat.S_ISFIFO(mode) or path == "/dev/stdin":
                    file = _spooled(file, stack)
                elif not stat.S_ISREG(mode):
                    raise ModelError("this is a device, not a file")
            yield Source(file, stack)
    except OSError as error:
        raise ModelError(f"cannot read it: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise ModelError(f"the archive is damaged or cut short: {error}") from None
