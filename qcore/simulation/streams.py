"""Turns the processes of a model into the streams of variates that the kernel draws from."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qcore import processes
from qcore.errors import ModelError, UnsupportedError
from qcore.network.fields import fault
from qcore.processes import Process
from qcore.processes.banded import Banded, sparse_matrices
from qcore.processes.markovian import MatrixProcess
from qcore.processes.no_time import NoTime
from qcore.processes.sampling import Kind, Recipe, chain_recipe, check_pace, stay_scale
from qcore.processes.scipy_law import SciPyLaw
from qcore.processes.slotted import SlottedProcess
from qcore.processes.trace import untied

_PILOT_DRAWS = 1_000
_MOST_TICKS = 10**6
_BURSTINESS_WITHOUT_VARIANCE = 100.0


# The fields of a recipe, and the factor that turns its variates into the law's.
Shape = tuple[tuple[Any, ...], float]
# A stream, the factor that turns its variates into a station's times, and their mean.
Use = tuple[int, float, float]


class Supply(NamedTuple):
    """A trace or a sampler, and where the model first uses it."""

    process: Process
    station: str
    key: str


def common_tick(values: Iterable[float]) -> float | None:
    """A time of which all these constants are whole multiples, if there is one.

    Counted in ticks, three gaps of 0.1 end at exactly the same moment as a service of 0.3.
    """
    distinct = set(values)
    if not distinct:
        return None
    from fractions import Fraction

    least, parts = min(distinct), 1
    for value in distinct:
        ratio = Fraction(value / least).limit_denominator(10_000)
        parts = math.lcm(parts, ratio.denominator)
        if parts > _MOST_TICKS or not math.isclose(ratio, value / least, rel_tol=1e-13):
            return None
    return least / parts


@functools.cache
def has_memory(kind: type) -> bool:
    """Whether processes of this type are chains whose phase lasts from one time to the next."""
    chain = issubclass(kind, processes.MAP | processes.BMAP | SlottedProcess)
    return chain and not issubclass(kind, processes.PhaseType | processes.Geometric)


def burstiness(process: Process) -> float:
    """Roughly how many times a run must draw for each rare long time or burst that it meets."""
    if type(process) is processes.Sampler:
        return 0.0
    if not process.has_variance:
        return _BURSTINESS_WITHOUT_VARIANCE
    return process.index_of_dispersion() if has_memory(type(process)) else process.scv


def _relative_means(process: Any) -> list[float]:
    """The phases' means over the law's, rounded so that laws of one shape share a stream."""
    means = [1 / (rate * process.mean) for rate in process.rates.tolist()]
    return [513 * mean - (513 * mean - mean) for mean in means]  # drops the last nine bits


def _series(process: processes.HypoExponential) -> Shape:
    groups: dict[float, int] = {}
    for mean in _relative_means(process):
        groups[mean] = groups.get(mean, 0) + 1
    pairs = [x for mean, phases in groups.items() for x in (phases, mean)]
    return (Kind.SERIES, (len(groups), *pairs)), process.mean


def _mixture(process: processes.HyperExponential) -> Shape:
    means, weights = tuple(_relative_means(process)), tuple(process.alpha.tolist())
    return (Kind.MIXTURE, means, weights, range(len(means)), (len(means),)), process.mean


_DIRECT: dict[type, Callable[[Any], Shape]] = {
    processes.Erlang: lambda law: ((Kind.SERIES, (1, law.shape, 1)), law.scale),
    processes.HypoExponential: _series,
    processes.HyperExponential: _mixture,
    processes.Deterministic: lambda law: ((Kind.CONSTANT,), law.value),
    NoTime: lambda _: ((Kind.CONSTANT,), 0.0),
    processes.Geometric: lambda law: ((Kind.GEOMETRIC, (float(stay_scale(law.rate)),)), 1),
    processes.Uniform: lambda law: ((Kind.UNIFORM, (law.low, law.high - law.low)), 1),
    processes.Gamma: lambda law: ((Kind.GAMMA, (law.shape,)), law.scale),
    processes.Lognormal: lambda law: ((Kind.LOGNORMAL, (law.sigma,)), math.exp(law.mu)),
    processes.Weibull: lambda law: ((Kind.WEIBULL, (1 / law.shape,)), law.scale),
    processes.Pareto: lambda law: ((Kind.PARETO, (1 / law.shape,)), law.scale),
    processes.Normal: lambda law: ((Kind.CUT_NORMAL, (law.mu / law.sigma,)), law.sigma),
    SciPyLaw: lambda law: (law.unit_recipe, law.scale),
}


@functools.cache
def _direct_method(kind: type) -> Callable[[Any], Shape] | None:
    return next((_DIRECT[base] for base in kind.__mro__ if base in _DIRECT), None)


def _chain(process: Process) -> Recipe:
    if isinstance(process, SlottedProcess):
        return chain_recipe((process.P0, process.P1), process.after_event, slotted=True)
    events = process.batches if isinstance(process, processes.BMAP) else process
    if not isinstance(events, processes.MAP):
        raise UnsupportedError(
            "a matrix-exponential process has no Markov chain to sample from; fit a MAP to it"
        )
    if isinstance(process, processes.BMAP):
        blocks = list(process.D)
    else:
        blocks = list(
            sparse_matrices(events) if isinstance(events, Banded) else (events.D0, events.D1)
        )
    check_pace(-float(events.phase_distribution @ blocks[0].diagonal()) * events.mean)
    return chain_recipe(blocks, events.alpha)


class Streams:
    """Collects the streams of a model. Independent times of one shape come from one stream."""

    def __init__(self, tick: float | None) -> None:
        self.tick = tick
        self.recipes: list[Recipe] = []
        self.users: list[int] = []
        self.supplies: dict[int, Supply] = {}
        self.notes: list[str] = []
        self._shared: dict[Hashable, int] = {}
        self._known: dict[Hashable, Use] = {}
        self._chains: dict[int, Recipe] = {}

    def use(self, process: Process, station: str, key: str) -> Use:
        """The stream for the ``key`` of a station, with its scale and mean in ticks."""
        identity = id(process.function if type(process) is processes.Sampler else process)
        # The classes that wait or are served at a station share its place in a trace or a chain.
        here = identity, station, key
        use = self._known.get(identity) or self._known.get(here)
        if use is None:
            try:
                stream, scale, mean = self._stream(process, station, key)
            except ModelError as error:
                raise fault(station, key, error) from error.__cause__
            except UnsupportedError as error:
                raise UnsupportedError(f"station {station!r}, {key}: {error}") from None
            if self.tick is not None:
                scale, mean = scale / self.tick, mean / self.tick
                if self.recipes[stream].kind is Kind.CONSTANT:
                    scale = mean = float(round(scale))
            use = stream, scale, mean
            if type(process) is not processes.Trace and not has_memory(type(process)):
                self._known[identity] = use
            elif key in ("service", "patience"):
                self._known[here] = use
        self.users[use[0]] += 1
        return use

    def is_chain(self, stream: int) -> bool:
        return self.recipes[stream].kind in (Kind.CHAIN, Kind.SLOTTED_CHAIN)

    def _add(self, recipe: Recipe) -> int:
        self.recipes.append(recipe)
        self.users.append(0)
        return len(self.recipes) - 1

    def _stream(self, process: Process, station: str, key: str) -> Use:
        if not process.has_variance:
            self.notes.append(
                f"station {station!r}, {key}: the variance is infinite, so means may settle "
                "slowly or never, and their intervals may be too narrow"
            )
        if method := _direct_method(type(process)):
            fields, scale = method(process)
            stream = self._shared.get(fields)
            if stream is None:
                stream = self._shared[fields] = self._add(Recipe(*fields))
            return stream, scale, process.mean
        supply = Supply(untied(process) if key == "arrivals" else process, station, key)
        if isinstance(process, processes.Sampler):
            return self._supplied(Kind.SUPPLIED, supply), 1, self._pilot_mean(process)
        mean = process.mean
        if isinstance(process, processes.Trace):
            return self._supplied(Kind.REPLAY, supply), 1, mean
        if isinstance(process, processes.BMAP) and key != "arrivals":
            raise UnsupportedError("a batch process can bring arrivals, but cannot serve")
        if not isinstance(process, MatrixProcess) and not has_memory(type(process)):
            raise UnsupportedError(f"the simulator cannot sample a {type(process).__name__}")
        if id(process) not in self._chains:
            self._chains[id(process)] = _chain(process)
        return self._add(self._chains[id(process)]), 1, mean

    def _supplied(self, kind: Kind, supply: Supply) -> int:
        stream = self._add(Recipe(kind))
        self.supplies[stream] = supply
        return stream

    def _pilot_mean(self, sampler: processes.Sampler) -> float:
        """A rough mean, which sets the scale of histograms and nothing else."""
        fill, compiled = sampler.filler()
        rng, draws = np.random.default_rng(0), np.empty(_PILOT_DRAWS)
        before = rng.bit_generator.state
        fill(rng, draws)
        if not compiled:
            self.notes.append(
                f"Numba cannot compile the sampler {sampler.name}, so it runs in Python, "
                "which is slow"
            )
        if rng.bit_generator.state == before and draws.min() < draws.max():
            self.notes.append(
                f"the sampler {sampler.name} does not draw from the generator that it is given, "
                "so the seed does not fix the result"
            )
        return float(draws.mean())
