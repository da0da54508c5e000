import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import linalg

import qcore as qc
from qcore.analysis.flows import solve_component, solve_flows
from qcore.network.arrays import Groups, SparseLinks


def exponential_network(routes, **network):
    net = qc.Network(**network)
    for i, links in enumerate(routes):
        arrivals = {"rate": 0.01} if i == 0 and not network else None
        targets = {str(j): share for j, share in links.items()}
        net.add_station(str(i), arrivals=arrivals, service={"rate": 1}, routes=targets)
    return net


def throughputs(net):
    return np.array([station.throughput for station in qc.solve(net).stations.values()])


def flows(routes):
    senders = [[] for _ in routes]
    for i, links in enumerate(routes):
        for j, share in links.items():
            senders[j].append((i, share))
    values = [1.0] + [0.0] * (len(routes) - 1)
    solve_component(range(len(routes)), senders.__getitem__, values)
    return np.array(values)


def mixed(count, detour=0):
    """Three random routes each, and a chain of stations that leads back into them."""
    rng = np.random.default_rng(1)
    others = (np.arange(count)[:, None] + rng.integers(2, count // 2, (count, 2)).cumsum(1)) % count
    routes = [{(i + 1) % count: 0.33, a: 0.33, b: 0.33} for i, (a, b) in enumerate(others.tolist())]
    if detour:
        routes[0] = {count: 1.0}
        routes += [{count + k + 1: 1.0} for k in range(detour - 1)] + [{1: 1.0}]
    return routes


def torus(side):
    steps = (0, 1), (1, 0), (0, -1), (-1, 0)
    cells = [divmod(k, side) for k in range(side**2)]
    return [{(x + a) % side * side + (y + b) % side: 0.2499 for a, b in steps} for x, y in cells]


def test_visit_ratios_that_halve_keep_their_digits():
    routes = [{0: 0.5, i + 1: 0.5} for i in range(699)] + [{0: 1}]
    found = throughputs(exponential_network(routes, population=5))
    np.testing.assert_allclose(found, found[0] * 0.5 ** np.arange(700), rtol=1e-12)


def test_visit_ratios_that_double_keep_their_digits():
    inner = [{i - 1: 0.25, i: 0.25, i + 1: 0.5} for i in range(1, 399)]
    routes = [{0: 0.5, 1: 0.5}, *inner, {398: 0.25, 399: 0.75}]
    found = throughputs(exponential_network(routes, population=5))
    np.testing.assert_allclose(found, found[0] * 2.0 ** np.arange(400), rtol=1e-11)


@pytest.mark.parametrize(
    "routes",
    [mixed(1500), mixed(1500, detour=300), torus(40), [{(i + 1) % 900: 0.9} for i in range(900)]],
    ids=["mixed", "detour", "torus", "ring"],
)
def test_flows_agree_with_a_factorisation(routes):
    system = sparse.eye_array(len(routes), format="lil")
    for i, links in enumerate(routes):
        for j, share in links.items():
            system[j, i] -= share
    true = linalg.spsolve(system.tocsc(), np.eye(1, len(routes))[0])
    np.testing.assert_allclose(flows(routes), true, rtol=1e-8)


def test_rare_flows_among_well_mixed_stations_keep_their_digits():
    near, far = mixed(1000), [{j + 1000: p for j, p in links.items()} for links in mixed(1000)]
    near[0][1000], far[0][0] = 1e-40, 1e-3
    found = flows(near + far)
    np.testing.assert_allclose(found[1000:], found[:1000] * found[0] * 1e-40, rtol=1e-8)


def test_ten_thousand_stations_with_a_detour_pass_on_what_enters():
    found = throughputs(exponential_network(mixed(10_000, detour=300)))
    assert found[1:10_000].sum() * 0.01 == pytest.approx(0.01, rel=1e-8)
    np.testing.assert_allclose(found[10_000:], found[0], rtol=1e-9)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 0.999999]), st.booleans())
def test_loops_in_series_agree_with_a_dense_solve(seed, kept, backward):
    """The sweeps settle the loops that leak much, and leave the others to elimination."""
    rng, sizes = np.random.default_rng(seed), [3, 1, 4, 2]
    group = np.repeat(range(4), sizes)
    within = rng.random((10, 10)) * (group == group[:, None])
    shares = kept * within / within.sum(axis=0) + 0.1 * (group < group[:, None])
    shares, order = shares.T if backward else shares, rng.permutation(10)
    terms = sparse.csr_array(shares[np.ix_(order, order)])
    links = SparseLinks(terms.indptr.astype(np.intp), terms.indices.astype(np.intp), terms.data)
    values = rng.random(10)
    with mpmath.workdps(60):
        system = mpmath.eye(10) - mpmath.matrix(terms.toarray().tolist())
        true = [float(x) for x in mpmath.lu_solve(system, values.tolist())]
    solve_flows(Groups(np.cumsum([0, *sizes]), np.argsort(order)), links, values, backward)
    np.testing.assert_allclose(values, true, rtol=1e-7)
