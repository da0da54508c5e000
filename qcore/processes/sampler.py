"""A law given by the user's own function."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.processes.base import Process


class Sampler(Process):
    """Times drawn by ``function(rng)``, one a call. Only the simulator can use it."""

    def __init__(self, function: Callable[[np.random.Generator], float]) -> None:
        if not callable(function):
            raise ModelError(f"a sampler must be a function, not {check.show(function)}")
        self.function = function
        self._spec = {}

    def _refuse(self, *_: Any) -> NoReturn:
        raise UnsupportedError(
            "a sampler function can only be simulated; to analyse or save it, "
            "use Trace(sampler.sample(n)) or a law fitted to those samples"
        )

    _moment = _pdf = _cdf = _with_mean = to_dict = _refuse

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return np.array([self.function(rng) for _ in range(size)], dtype=float)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sampler) and other.function is self.function

    def __hash__(self) -> int:
        return hash(self.function)

    def __repr__(self) -> str:
        return f"<Sampler {getattr(self.function, '__name__', self.function)}>"
