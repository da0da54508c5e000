"""The bench's problems: generated families, and blocks from files."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import dense
from qcore.errors import ModelError
from qcore.io.files import PathLike, decode, path_text, read_limited
from qcore.qbd.kronecker import kronecker_blocks

MAX_MATRIX_FILE_BYTES = 256 << 20

REPEATING = ("down", "local", "up")
_EDGES = tuple(f"{side}_{block}" for side in ("boundary", "top") for block in REPEATING)
_KEYS = (*REPEATING, *_EDGES, "levels", "time")

Blocks = dict[str, Array]


def _stationary(Q: Array) -> Array:
    pi = dense.stationary(Q)
    assert pi is not None
    return pi


def _with_diagonal(rates: Array, exits: Array) -> Array:
    inside = rates - np.diag(np.diag(rates))
    return inside - np.diag(inside.sum(axis=1) + exits)


def _process(hidden: Array, events: Array, rate: float) -> tuple[Array, Array]:
    """(D0, D1) with these transitions, in the unit of time that gives the rate."""
    exits = events.sum(axis=1)
    unit = rate / (_stationary(hidden + events) @ exits)
    return _with_diagonal(hidden, exits) * unit, events * unit


def _random_renewals(rng: np.random.Generator, order: int) -> tuple[Array, Array]:
    return rng.random((order, order)), np.outer(rng.uniform(0.2, 2, order), rng.random(order))


def _erlang(order: int) -> tuple[Array, Array]:
    return np.eye(order, k=1), np.eye(order, k=1 - order)


def _queue(arrivals: tuple[Array, Array], service: tuple[Array, Array], load: float) -> Blocks:
    B, restarts = _process(*service, 1)
    beta = restarts.sum(axis=0) / restarts.sum()
    return kronecker_blocks(*_process(*arrivals, load), beta, B)


def _factors(size: int) -> tuple[int, int]:
    low = max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
    return low, size // low


def _dense(rng: np.random.Generator, size: int, load: float) -> Blocks:
    local, steps = rng.random((2, size, size))
    # Splitting each step's rate between up and down sets the load and leaves the phases alone.
    flows = _stationary(local + steps)[:, None] * steps
    tilt = rng.uniform(-0.45, 0.45, (size, size))
    tilt = (tilt - (flows * tilt).sum() / flows.sum()) * min(load, 1)
    up, down = steps * (load + tilt) / (1 + load), steps * (1 - tilt) / (1 + load)
    return {
        "down": down,
        "local": _with_diagonal(local, steps.sum(axis=1)),
        "up": up,
        "boundary_down": down,
        "boundary_local": _with_diagonal(local + down, up.sum(axis=1)),
        "boundary_up": up,
    }


def _ph_ph(rng: np.random.Generator, size: int, load: float) -> Blocks:
    outer, inner = _factors(size)
    return _queue(_random_renewals(rng, outer), _random_renewals(rng, inner), load)


def _map_ph(rng: np.random.Generator, size: int, load: float) -> Blocks:
    inner, outer = _factors(size)
    hidden, events = rng.random((2, outer, outer))
    return _queue((hidden, events * rng.random((outer, 1))), _random_renewals(rng, inner), load)


def _erlangs(rng: np.random.Generator, size: int, load: float) -> Blocks:
    outer, inner = _factors(size)
    return _queue(_erlang(outer), _erlang(inner), load)


def _bursty(rng: np.random.Generator, size: int, load: float) -> Blocks:
    switches = np.diag(np.geomspace(1e-2, 1e-6, size - 1), k=1)
    return _queue((switches + switches.T, np.diag(np.linspace(0.2, 1.8, size))), _erlang(1), load)


FAMILIES: dict[str, Callable[[np.random.Generator, int, float], Blocks]] = {
    "dense": _dense,
    "ph-ph": _ph_ph,
    "map-ph": _map_ph,
    "erlang": _erlangs,
    "bursty": _bursty,
}


def generate(family: str, size: int, load: float, levels: int | None, seed: int) -> dict[str, Any]:
    """The keyword arguments of a problem. The load and the levels do not change the draws."""
    blocks = FAMILIES[family](np.random.default_rng([seed, size]), size, load)
    if levels is None:
        return {name: blocks[name] for name in REPEATING}
    return {**blocks, "levels": levels}


def read_problem(given: Mapping[str, Any] | PathLike) -> dict[str, Any]:
    """The keyword arguments of a user's problem, from a mapping or a file."""
    entries = given if isinstance(given, Mapping) else _read_file(path_text(given))
    for key in entries:
        check.choice(key, "key", _KEYS)
    if missing := [key for key in REPEATING if key not in entries]:
        raise ModelError(f"the block {missing[0]!r} is missing")
    return dict(entries)


def _read_file(path: str) -> dict[str, Any]:
    readers = {".json": _from_json, ".npz": _from_npz, ".mat": _from_mat}
    suffix = check.choice(Path(path).suffix.lower(), "kind of file", readers)
    data = read_limited(path, MAX_MATRIX_FILE_BYTES)
    try:
        entries = readers[suffix](data)
    except ModelError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise ModelError(f"it is not a readable {suffix} file: {error}") from None
    for key in ("levels", "time"):
        if isinstance(entries.get(key), np.ndarray) and entries[key].size == 1:
            entries[key] = entries[key].item()
    return entries


def _check_unpacked(size: int) -> None:
    if size > MAX_MATRIX_FILE_BYTES:
        raise ModelError(f"it unpacks to more than the limit of {MAX_MATRIX_FILE_BYTES >> 20} MiB")


def _from_json(data: bytes) -> dict[str, Any]:
    # As Python objects, numbers take several times the room of their text.
    _check_unpacked(4 * len(data))
    entries = json.loads(decode(data))
    if not isinstance(entries, dict):
        raise ModelError("it must hold an object with the keys down, local and up")
    return entries


def _from_npz(data: bytes) -> dict[str, Any]:
    _check_unpacked(sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    return dict(np.load(io.BytesIO(data), allow_pickle=False))


def _from_mat(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    _check_unpacked(sum(8 * math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))))
    return {key: value for key, value in loadmat(io.BytesIO(data)).items() if key[:2] != "__"}
