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
