"""A member's servers, described by how far their phases are from equilibrium (35)."""

import math
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.fit.stand_in import stand_in
from qcore.processes import PhaseType, Process

# A law without phases is smoother than any small phase-type law below this SCV.
_SMOOTH = 0.2
_MOST_PHASES = 30
# For each server state, how many servers are in the first mode and in the second.
EQUILIBRIUM, FIRST, SECOND, FIRST_TWICE = STATES = (0, 0), (1, 0), (0, 1), (2, 0)


class Modes(NamedTuple):
    """A service law on orthonormal functions of its phase, the first of which is constant."""

    T: Array
    exits: Array
    start: Array


def modes_of(service: Process) -> Modes | None:
    """At most two modes besides the constant, or None if the service times are correlated."""
    if "modes" not in (known := service.stand_ins):
        known["modes"] = _modes_of(service)
    return known["modes"]


def _modes_of(service: Process) -> Modes | None:
    smooth = service.scv < _SMOOTH
    if not (smooth and isinstance(service, PhaseType) and service.phases > _MOST_PHASES):
        law = stand_in(service, service=True)[0]
        if not isinstance(law, PhaseType):
            return None
        if law is service or not smooth:
            return _phase_modes(law)
    return _time_modes(service)


def _phase_modes(law: PhaseType) -> Modes:
    """The first mode is the mean time left, which keeps the law's SCV."""
    weights, T = law.phase_distribution, law.D0
    columns = np.ones((law.phases, 1))
    for shift in (0.0, law.rate)[: law.phases - 1]:
        column = np.linalg.solve(shift * np.eye(law.phases) - T, columns[:, -1])
        length = math.sqrt(weights @ column**2)
        for _ in range(2):
            column -= columns @ ((weights * column) @ columns)
        if (rest := math.sqrt(weights @ column**2)) <= 1e-9 * length:
            break
        columns = np.column_stack([columns, column / rest])
    duals = columns.T * weights
    return Modes(duals @ T @ columns, duals @ law.D1.sum(axis=1), law.alpha @ columns)


def _time_modes(law: Process) -> Modes:
    """The phase is the time left, and the modes are polynomials in it."""
    unit = law.scaled(mean=1.0)
    moments = np.array([1.0, *map(unit.moment, range(1, 6))])
    powers = np.arange(3)
    sums = powers[:, None] + powers
    rows = np.linalg.inv(np.linalg.cholesky(moments[sums + 1] / (sums + 1)))
    ageing = rows @ (powers * moments[sums] / np.maximum(sums, 1)) @ rows.T
    exits = rows[:, 0]
    return Modes(
        -(ageing + np.outer(exits, exits)) / law.mean, exits / law.mean, rows @ moments[:3]
    )


class Blocks(NamedTuple):
    """Entry [a, b, n] leads from server state a to b with n jobs; the last n holds beyond."""

    silent: Array
    finish: Array
    start: Array
    """What an arrival does."""
    repeat: Array
    """A completion after which the same job arrives again."""


def blocks_of(modes: Modes, states: list[tuple[int, int]], servers: float, top: int) -> Blocks:
    """For up to ``top`` jobs."""
    last = int(min(servers, top))
    busy = np.arange(last + 2.0)
    # removing[m, n] takes one server in mode m away from n busy ones.
    removing = np.zeros((len(modes.T), last + 2, len(states), len(states)))
    for a, counts in enumerate(states):
        removing[0, :, a, a] = np.sqrt(np.maximum(busy - sum(counts), 0))
        for m, count in enumerate(counts):
            if count:
                fewer = (counts[0] - (m == 0), counts[1] - (m == 1))
                removing[m + 1, sum(counts) :, a, states.index(fewer)] = math.sqrt(count)
    flat, roots = removing.reshape(len(removing), -1), np.sqrt(busy)[:, None, None]
    silent = np.einsum("mnab,mncb->nac", removing, (modes.T @ flat).reshape(removing.shape))
    finish = roots * (modes.exits @ flat).reshape(silent.shape)
    adding = (modes.start @ flat).reshape(silent.shape).transpose(0, 2, 1) / np.maximum(roots, 1)
    repeat, start = finish @ adding, np.concatenate([adding[1:], adding[-1:]])
    if last == servers:  # beyond that, a waiting job takes the server over
        silent[-1], start[-2:] = silent[-2], np.eye(len(states))
        finish[-1] = repeat[-1] = repeat[-2]
    parts = silent, finish, start, repeat
    return Blocks(*(np.ascontiguousarray(part.transpose(1, 2, 0)) for part in parts))
