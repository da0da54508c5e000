"""The file of a JMT replayer, which holds any number of times on a line."""

import os
from pathlib import Path

from qcore._warnings import warn
from qcore.errors import ModelError
from qcore.io.files import decode, read_limited
from qcore.io.jmt.elements import to_number
from qcore.io.jmt.laws import Table

MAX_REPLAYED_BYTES = 64 * 2**20
_SAMPLED_BYTES = 2**20


def replayed(law: Table, folder: Path) -> Table:
    """The law, with the values in place of a file that a trace would read as columns."""
    if "path" not in law:
        return law
    file = Path(os.path.realpath(folder / law["path"]))
    # The designer opens models too, and must read nothing outside their folder.
    if not file.is_relative_to(os.path.realpath(folder)):
        warn(f"JMT replays every value on a line of {law['path']!r}, but qcore only one column")
        return law
    if not os.path.isfile(file):
        return law
    try:
        with file.open("rb") as stream:
            if all(len(line.split()) < 2 for line in stream.read(_SAMPLED_BYTES).splitlines()):
                return law
        words = decode(read_limited(str(file), MAX_REPLAYED_BYTES)).split()
        return {"type": "trace", "values": [to_number(word, "a time") for word in words]}
    except (OSError, ModelError) as error:
        raise ModelError(f"the replayer's file {law['path']!r}: {error}") from None
