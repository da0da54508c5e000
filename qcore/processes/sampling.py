"""Laws in the form that the compiled sampler reads, and samples of a chain's gaps."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels import sampling as kernel
from qcore.errors import UnsupportedError

# The mean number of silent changes of phase between two events.
MAX_PHASE_CHANGES = 1_000_000


class Kind(IntEnum):
    """The kinds of pyx/variates.h, which lists their parameters."""

    CONSTANT = 0
    SERIES = 1
    MIXTURE = 2
    CHAIN = 3
    SLOTTED_CHAIN = 4
    GEOMETRIC = 5
    UNIFORM = 6
    GAMMA = 7
    LOGNORMAL = 8
    WEIBULL = 9
    PARETO = 10
    CUT_NORMAL = 11
    CELLS = 12
    REPLAY = 13
    SUPPLIED = 14


class Recipe(NamedTuple):
    """A law's parameters, and the entries of its alias tables, which have the given ``sizes``."""

    kind: Kind
    parameters: Any = ()
    weights: Any = ()
    outcomes: Any = ()
    sizes: Any = ()


def stay_scale(leaving: Any) -> Array:
    """An exponential of this mean, rounded up, counts slots until a chance ``leaving`` comes up."""
    with np.errstate(divide="ignore"):
        return -1 / np.log1p(-np.minimum(leaving, 1))


def chain_recipe(blocks: Sequence[Any], start: Array, *, slotted: bool = False) -> Recipe:
    """A chain whose moves in ``blocks[k]``, dense or sparse, bring k jobs.

    The first phase is drawn from ``start``, the distribution just after an event.
    """
    phases = len(start)
    parts = []
    for jobs, block in enumerate(blocks):
        row, column = block.nonzero()
        weight = np.asarray(block[row, column]).ravel() if len(row) else np.zeros(0)
        moves = (weight > 0) & ((row != column) | (jobs > 0))
        parts.append((row[moves], column[moves] + jobs * phases, weight[moves]))
    first = np.flatnonzero(start > 0)
    parts.append((np.full(len(first), phases), first, start[first]))
    rows, outcomes, weights = map(np.concatenate, zip(*parts, strict=True))
    leaving = np.bincount(rows, weights)[:-1]
    order = np.argsort(rows, kind="stable")
    return Recipe(
        Kind.SLOTTED_CHAIN if slotted else Kind.CHAIN,
        np.append(phases, stay_scale(leaving) if slotted else 1 / leaving),
        weights[order],
        outcomes[order],
        np.bincount(rows),
    )


def check_pace(changes: float) -> None:
    if changes > MAX_PHASE_CHANGES:
        raise UnsupportedError(
            f"the process changes phase {changes:.3g} times between two events, which is too slow "
            f"to sample; the limit is {MAX_PHASE_CHANGES:,}"
        )


def sample_chain(
    blocks: Sequence[Any], start: Array, size: int, rng: np.random.Generator, *, slotted: bool
) -> Array:
    """``size`` consecutive gaps between the jobs of the chain that ``chain_recipe`` describes."""
    return sample_recipe(chain_recipe(blocks, start, slotted=slotted), size, rng)


def sample_recipe(recipe: Recipe, size: int, rng: np.random.Generator) -> Array:
    starts = np.append(0, np.cumsum(recipe.sizes)).astype(np.int64)
    weights, outcomes = np.asarray(recipe.weights), np.asarray(recipe.outcomes, np.int32)
    columns = kernel.alias_tables(weights, outcomes, starts)
    seed = rng.integers(2**64, size=kernel.SEED_WORDS, dtype=np.uint64)
    gaps = np.empty(size)
    kernel.sample(recipe.kind, np.asarray(recipe.parameters), starts, columns, seed, gaps)
    return gaps


def sample_map(D0: Any, D1: Any, start: Array, size: int, rng: np.random.Generator) -> Array:
    return sample_chain((D0, D1), start, size, rng, slotted=False)
