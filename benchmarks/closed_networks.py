"""Random closed networks like the corpus's: a ring with shortcuts, and loads that are near."""

import numpy as np

import qcore as qc


def closed_network(
    seed, *, stations=None, population=None, servers=(1,), lightest=0.55, forks=0.55
):
    rng = np.random.default_rng(seed)
    count = stations or int(rng.integers(3, 9))
    routing = np.roll(np.eye(count), 1, axis=1)
    for i in np.flatnonzero(rng.random(count) < forks):
        share = rng.uniform(0.25, 0.75)
        routing[i] *= 1 - share
        routing[i, (i + rng.integers(2, count)) % count] = share
    visits = np.linalg.solve((np.eye(count) - routing + 1).T, np.ones(count)) * count
    network = qc.Network(population=population or int(rng.choice([8, 20, 50])))
    for i, row in enumerate(routing):
        width = int(rng.choice(servers))
        network.add_station(
            f"s{i}",
            service={
                "mean": width * rng.uniform(lightest, 1) / visits[i],
                "scv": float(rng.choice([0.25, 0.5, 1, 2, 4])),
            },
            servers=width,
            routes={f"s{j}": row[j] for j in np.flatnonzero(row)},
        )
    return network


SCVS = {
    "mild": (0.25, 0.5, 1, 2, 4),
    "smooth": (0, 0.05, 0.1),
    "variable": (0.5, 10, 30),
    "mixed": (0, 0.1, 0.5, 1, 4, 20, 100),
}
SHAPES = ("ring", "shortcuts", "central", "pools")


def hard_network(seed, shape, laws, *, stations=None, population=None):
    """A network of one of ``SHAPES`` with one of ``SCVS``. A quarter of them have a delay.

    ``central`` sends from the first station to all others and back; ``pools`` is ``shortcuts``
    with up to eight servers.
    """
    rng = np.random.default_rng([seed, SHAPES.index(shape), list(SCVS).index(laws)])
    count = stations or int(rng.integers(2, 10))
    jobs = population or int(rng.choice([3, 10, 20, 40, 40, 150, 1000]))
    routing = np.roll(np.eye(count), 1, axis=1)
    if shape == "central":
        routing = np.eye(count)[[0] * count]
        routing[0] = np.append(0, rng.dirichlet(np.full(count - 1, 3)))
    elif shape != "ring" and count > 2:
        for i in np.flatnonzero(rng.random(count) < 0.5):
            share = rng.uniform(0.25, 0.75)
            routing[i] *= 1 - share
            routing[i, (i + rng.integers(2, count)) % count] = share
    visits = np.linalg.solve((np.eye(count) - routing + 1).T, np.ones(count)) * count
    delay = count - 1 if rng.random() < 0.25 else None
    network = qc.Network(population=jobs)
    for i, row in enumerate(routing):
        width = int(rng.choice([1, 2, 3, 8])) if shape == "pools" else 1
        mean = (0.6 * jobs if i == delay else width) * rng.uniform(0.6, 1) / visits[i]
        scv = float(rng.choice(SCVS[laws]))
        network.add_station(
            f"s{i}",
            service={"mean": mean, "scv": scv} if scv else qc.Deterministic(mean),
            servers="infinite" if i == delay else width,
            routes={f"s{j}": row[j] for j in np.flatnonzero(row)},
        )
    return network
