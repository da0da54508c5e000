"""Random QBDs, and plain reference solutions."""

from itertools import pairwise

import mpmath
import numpy as np

from qcore.qbd.kronecker import kronecker_blocks


def stationary(Q):
    system = np.vstack([Q.T, np.ones(len(Q))])
    return np.linalg.lstsq(system, np.eye(len(Q) + 1)[-1], rcond=None)[0]


def precise_stationary(Q, digits=120):
    with mpmath.workdps(digits):
        system = mpmath.matrix((Q - np.diag(np.diag(Q))).T.tolist())
        for j in range(len(Q)):
            system[j, j] = -mpmath.fsum(system[:, j])
        system[0, :] = mpmath.ones(1, len(Q))
        return np.array(mpmath.lu_solve(system, np.eye(len(Q))[0].tolist()), dtype=float).ravel()


def random_blocks(rng, m, load, density=1.0):
    down, local, up = rng.random((3, m, m)) * (rng.random((3, m, m)) < density)
    local += 0.1 * np.roll(np.eye(m), 1, axis=1)
    down[0, 0] += 0.1
    up[-1, -1] += 0.1
    # The phases do not feel the load if each step's rate is split between up and down.
    both = down + up
    Q = both + local - np.diag((both + local).sum(axis=1))
    phases = stationary(Q)
    share = load / (1 + load)
    tilt = rng.uniform(-0.45, 0.45, (m, 1)) * min(share, 1 - share)
    tilt -= phases @ (tilt * both).sum(axis=1) / (phases @ both.sum(axis=1))
    up, down = both * (share + tilt), both * (1 / (1 + load) - tilt)
    return {"down": down, "local": local - np.diag((down + local + up).sum(axis=1)), "up": up}


def random_law(rng, n, rate):
    alpha, T, exits = rng.dirichlet(np.ones(n)), rng.random((n, n)), rng.uniform(0.2, 2, n)
    T -= np.diag(T.sum(axis=1) + exits)
    return alpha, T * rate * (alpha @ np.linalg.solve(-T, np.ones(n)))


def erlang(n, rate):
    return np.eye(n)[0], n * rate * (np.eye(n, k=1) - np.eye(n))


def queue_blocks(arrivals, service):
    alpha, A = arrivals
    return kronecker_blocks(A, np.outer(np.maximum(-A.sum(axis=1), 0), alpha), *service)


def repeating(blocks):
    return {name: blocks[name] for name in ("down", "local", "up")}


def listed(blocks, levels):
    """The same chain as lists of blocks."""
    down, local, up = repeating(blocks).values()
    return {
        "down": [blocks.get("boundary_down", down)] + [down] * (levels - 2),
        "local": [blocks.get("boundary_local", local + down), *[local] * (levels - 2), local + up],
        "up": [blocks.get("boundary_up", up)] + [up] * (levels - 2),
    }


def generator(down, local, up):
    ends = np.cumsum([0] + [len(block) for block in local])
    states = [slice(*pair) for pair in pairwise(ends)]
    Q = np.zeros((ends[-1], ends[-1]))
    for n, here in enumerate(states):
        Q[here, here] = local[n]
        if n:
            Q[here, states[n - 1]], Q[states[n - 1], here] = down[n - 1], up[n - 1]
    return Q


def disguised(blocks, rng):
    """Similar blocks with negative rates, and the matrix that maps their vectors back."""
    m = len(blocks["local"])
    S = np.eye(m) + rng.normal(size=(m, m)) / m
    S += (1 - S.sum(axis=1, keepdims=True)) / m
    return {name: S @ block @ np.linalg.inv(S) for name, block in blocks.items()}, S
