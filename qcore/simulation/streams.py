"""Turns the processes of a model into the streams of variates that the kernel draws from."""

import math
from collections.abc import Hashable, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qcore import processes
from qcore.errors import ModelError, UnsupportedError
from qcore.network.station import fault
from qcore.processes import Process
from qcore.processes.banded import Banded, sparse_matrices
from qcore.processes.sampling import Kind, Recipe, chain_recipe, check_pace, stay_scale
from qcore.processes.slotted import SlottedProcess

_PILOT_DRAWS = 1_000
_MOST_TICKS = 10**6


class Use(NamedTuple):
    """A station's times are ``scale`` times the values of a stream."""

    stream: int
    scale: float
    mean: float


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
    least, parts = min(distinct), 1
    for value in distinct:
        ratio = Fraction(value / least).limit_denominator(10_000)
        parts = math.lcm(parts, ratio.denominator)
        if parts > _MOST_TICKS or not math.isclose(ratio, value / least, rel_tol=1e-13):
            return None
    return least / parts


def has_memory(process: Process) -> bool:
    """Whether the process is a chain whose phase lasts from one time to the next."""
    return isinstance(process, processes.MAP | processes.BMAP | SlottedProcess) and not isinstance(
        process, processes.PhaseType | processes.Geometric
    )


def _scaled_law(process: Process) -> tuple[Kind, tuple[float, ...], float] | None:
    """The kind, parameters and scale of a law that has a direct method without tables."""
    match process:
        case processes.Erlang():
            return Kind.SERIES, (1, process.shape, 1), process.scale
        case processes.Deterministic():
            return Kind.CONSTANT, (), process.value
        case processes.Geometric():
            return Kind.GEOMETRIC, (float(stay_scale(process.rate)),), 1
        case processes.Uniform():
            return Kind.UNIFORM, (process.low, process.high - process.low), 1
        case processes.Gamma():
            return Kind.GAMMA, (process.shape,), process.scale
        case processes.Lognormal():
            return Kind.LOGNORMAL, (process.sigma,), math.exp(process.mu)
        case processes.Weibull():
            return Kind.WEIBULL, (1 / process.shape,), process.scale
        case processes.Pareto():
            return Kind.PARETO, (1 / process.shape,), process.scale
        case processes.Normal():
            return Kind.CUT_NORMAL, (process.mu / process.sigma,), process.sigma
    return None


def _relative(times: Iterable[float], mean: float) -> list[float]:
    """Times over the mean, without the last bits, so that laws of one shape share a stream."""
    return [(x := time / mean * 513) - (x - time / mean) for time in times]


def _chain(process: Process) -> Recipe:
    if isinstance(process, SlottedProcess):
        return chain_recipe((process.P0, process.P1), process._after_event, slotted=True)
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
        self._known: dict[int, Use] = {}
        self._chains: dict[int, Recipe] = {}

    def use(self, process: Process, station: str, key: str) -> Use:
        """The stream for the ``key`` of a station, with its scale and mean in ticks."""
        identity = id(process.function if type(process) is processes.Sampler else process)
        use = self._known.get(identity)
        if use is None:
            try:
                stream, scale, mean = self._stream(process, Supply(process, station, key))
            except ModelError as error:
                raise fault(station, key, error) from error.__cause__
            except UnsupportedError as error:
                raise UnsupportedError(f"station {station!r}, {key}: {error}") from None
            if self.tick is not None:
                scale, mean = scale / self.tick, mean / self.tick
                if self.recipes[stream].kind is Kind.CONSTANT:
                    scale = mean = float(round(scale))
            use = Use(stream, scale, mean)
            if type(process) is not processes.Trace and not has_memory(process):
                self._known[identity] = use
        self.users[use.stream] += 1
        return use

    def _add(self, recipe: Recipe, shape: Hashable = None) -> int:
        if shape not in self._shared or shape is None:
            self._shared[shape] = len(self.recipes)
            self.recipes.append(recipe)
            self.users.append(0)
        return self._shared[shape]

    def _stream(self, process: Process, supply: Supply) -> tuple[int, float, float]:
        if isinstance(process, processes.Sampler):
            return self._supplied(Kind.SUPPLIED, supply), 1, self._pilot_mean(process)
        mean = process.mean
        if isinstance(process, processes.Trace):
            return self._supplied(Kind.REPLAY, supply), 1, mean
        if law := _scaled_law(process):
            return self._add(Recipe(*law[:2]), law[:2]), law[2], mean
        if isinstance(process, processes.HyperExponential):
            means = _relative([1 / rate for rate in process.rates.tolist()], mean)
            weights = process.alpha.tolist()
            kept = [branch for branch, weight in enumerate(weights) if weight > 0]
            recipe = Recipe(Kind.MIXTURE, means, [weights[i] for i in kept], kept, [len(kept)])
            return self._add(recipe, (Kind.MIXTURE, *means, *weights)), mean, mean
        if isinstance(process, processes.HypoExponential):
            groups: dict[float, int] = {}
            for stay in _relative([1 / rate for rate in process.rates.tolist()], mean):
                groups[stay] = groups.get(stay, 0) + 1
            shape = (len(groups), *(x for stay, size in groups.items() for x in (size, stay)))
            return self._add(Recipe(Kind.SERIES, shape), (Kind.SERIES, shape)), mean, mean
        if isinstance(process, processes.BMAP) and supply.key == "service":
            raise UnsupportedError("a batch process can bring arrivals, but cannot serve")
        if not isinstance(process, processes.MAP | processes.MEP) and not has_memory(process):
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
        fill, compiled = sampler._filler()
        rng, draws = np.random.default_rng(0), np.empty(_PILOT_DRAWS)
        before = rng.bit_generator.state
        fill(rng, draws)
        if not compiled:
            self.notes.append(
                f"Numba cannot compile the sampler {sampler._name}, so it runs in Python and is slow"
            )
        if rng.bit_generator.state == before and draws.min() < draws.max():
            self.notes.append(
                f"the sampler {sampler._name} does not draw from the generator that it is given, "
                "so the seed does not fix the result"
            )
        return float(draws.mean())
