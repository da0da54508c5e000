"""A law given by the user's own function."""

import functools
import numbers
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, NoReturn

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.processes.base import Process

MAX_DRAW = 1e100
_KEPT_COMPILATIONS = 64

Fill = Callable[[np.random.Generator, Array], None]


def _contents(value: Any, depth: int = 0) -> Any:
    """A key that changes when something that Numba freezes into a compiled function does."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hash(value.tobytes())
    if isinstance(value, tuple):
        return tuple(_contents(item, depth) for item in value)
    if isinstance(value, FunctionType) and not depth:
        code = value.__code__
        codes = [code, *(inner for inner in code.co_consts if hasattr(inner, "co_names"))]
        names = [name for inner in codes for name in inner.co_names]
        read = [value.__globals__.get(name) for name in names]
        read += [cell.cell_contents for cell in value.__closure__ or ()]
        modules = [vars(item) for item in read if isinstance(item, ModuleType)]
        read += [module.get(name) for module in modules for name in names]
        return code, _contents((*read, value.__defaults__), 1)
    return (type(value), value) if isinstance(value, numbers.Number | str) else id(value)


class _Source:
    """A function, equal to any other that would compile to the same code."""

    def __init__(self, function: Any) -> None:
        self.function, self.key = function, _contents(function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Source) and other.key == self.key

    def __hash__(self) -> int:
        return hash(self.key)


@functools.lru_cache(_KEPT_COMPILATIONS)
def _compile(source: _Source) -> Fill | None:
    import numba

    draw = source.function
    if not isinstance(draw, FunctionType) and not numba.extending.is_jitted(draw):
        return None
    if isinstance(draw, FunctionType):
        draw = numba.njit(draw, boundscheck=True)

    def fill(rng: np.random.Generator, out: Array) -> None:
        for index in range(len(out)):
            out[index] = draw(rng)

    signature = numba.void(numba.typeof(np.random.default_rng(0)), numba.float64[::1])
    try:
        return numba.njit(signature, nogil=True)(fill)
    except Exception:  # Numba has no one type for "cannot compile"
        return None


def _interpret(function: Any, rng: np.random.Generator, out: Array) -> None:
    draws = [function(rng) for _ in range(len(out))]
    for kind in set(map(type, draws)):
        if not issubclass(kind, numbers.Real):
            raise TypeError(f"it must return one number, not a {kind.__name__}")
    out[:] = draws


class Sampler(Process):
    """A law given by your own function. Only the simulator can use it.

    Parameters
    ----------
    function : callable
        It takes a ``numpy.random.Generator``, and returns one time. It should draw from that
        generator alone, and keep no state. Numba compiles it if it can.

    Examples
    --------
    >>> import qcore as qc
    >>> def lookup(rng):
    ...     return 0.1 if rng.random() < 0.9 else rng.lognormal(1.0, 0.5)
    >>> net = qc.Network()
    >>> net.add_station("cache", arrivals={"rate": 1}, service=qc.Sampler(lookup))
    >>> net.stations["cache"].service
    <Sampler lookup>
    """

    can_be_analysed = False

    def __init__(self, function: Callable[[np.random.Generator], float]) -> None:
        if not callable(function):
            raise ModelError(f"a sampler must be a function, not {check.show(function)}")
        self.function = function
        self.table = {}

    def _refuse(self, *_: Any) -> NoReturn:
        raise UnsupportedError(
            "a sampler function can only be simulated; to analyse or save it, "
            "use Trace(sampler.sample(n)) or a law fitted to those samples"
        )

    _moment = _pdf = _cdf = with_mean = to_dict = _refuse  # type: ignore[assignment]

    def filler(self) -> tuple[Fill, bool]:
        """A function that fills an array with checked draws, and whether it is compiled."""
        compiled = _compile(_Source(self.function))
        fill = compiled or functools.partial(_interpret, self.function)

        def checked(rng: np.random.Generator, out: Array) -> None:
            try:
                fill(rng, out)
            except Exception as error:
                raise ModelError(
                    f"the sampler {self.name} raised {type(error).__name__}: {error}"
                ) from error
            if len(out) and not 0 <= out.min() <= out.max() <= MAX_DRAW:
                bad = out[~((out >= 0) & (out <= MAX_DRAW))][0]
                raise ModelError(
                    f"the sampler {self.name} returned {bad:g}; "
                    f"a time must not be negative, NaN or above {MAX_DRAW:g}"
                )

        return checked, compiled is not None

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        fill, draws = self.filler()[0], np.empty(size)
        for start in range(0, size, 65_536):  # in pieces, so that Ctrl-C gets through
            fill(rng, draws[start : start + 65_536])
        return draws

    @property
    def name(self) -> str:
        return str(getattr(self.function, "__name__", None) or check.show(self.function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sampler) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)

    def __repr__(self) -> str:
        return f"<Sampler {self.name}>"
