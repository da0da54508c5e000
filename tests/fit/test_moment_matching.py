import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcore as qc
from qcore.fit.three_moments import FAMILIES, least_skewness, nearest_law

SCVS = st.floats(-1.3, 3).map(lambda x: 10**x) | st.integers(1, 9).map(lambda k: 1 / k)
EXCESS = st.floats(-0.3, 2).map(lambda x: 10**x)


def skewness_of(m1, m2, m3):
    return (m3 - 3 * m1 * m2 + 2 * m1**3) / (m2 - m1**2) ** 1.5


@pytest.mark.parametrize("method", FAMILIES)
@given(scv=SCVS, excess=EXCESS)
def test_three_moments_are_matched(method, scv, excess):
    skewness = least_skewness(scv) + excess
    law = qc.fit.moments(mean=3, scv=scv, skewness=skewness, method=method)
    assert (law.mean, law.scv) == pytest.approx((3, scv), rel=1e-8)
    assert law.skewness == pytest.approx(skewness, rel=1e-4, abs=1e-4)


@given(scv=SCVS, excess=EXCESS)
def test_no_family_beats_the_minimal_one(scv, excess):
    wanted = {"mean": 1, "scv": scv, "skewness": least_skewness(scv) + excess}
    sizes = {method: qc.fit.moments(**wanted, method=method).phases for method in FAMILIES}
    assert sizes["minimal"] <= sizes["erlang-mixture"]
    assert sizes["minimal"] <= sizes["erlang-coxian"] <= sizes["minimal"] + 2


@pytest.mark.parametrize(("m3", "phases"), [(16.3, 4), (16.6, 3), (17.07, 3), (17.1, 4)])
def test_order_follows_the_bounds_of_bobbio_horvath_and_telek(m3, phases):
    # At m1 = 1.9 and m2 = 5, three acyclic phases reach m3 from 16.577 to 17.081.
    law = qc.fit.moments(mean=1.9, scv=5 / 1.9**2 - 1, skewness=skewness_of(1.9, 5, m3))
    assert law.phases == phases
    assert law.moment(3) == pytest.approx(m3)


def test_erlang_moments_give_the_erlang():
    assert pytest.approx(qc.Erlang(4, mean=2).T) == qc.fit.moments(mean=2, scv=0.25, skewness=1).T


@given(scv=SCVS, skewness=st.floats(-50, 500) | st.just(math.inf), most=st.integers(1, 12))
def test_nearest_law_keeps_what_it_can(scv, skewness, most):
    law = nearest_law(2.0, scv, skewness, max_phases=most)
    assert law.phases <= most
    assert law.mean == pytest.approx(2)
    assert law.scv == pytest.approx(max(scv, 1 / most) if most > 1 else 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scv": 0.3, "phases": 2}, "at least 4 are needed"),
        ({"scv": 4, "skewness": 1}, "must exceed 1.5"),
        ({"scv": 4, "skewness": 1.5001}, "more phases than the limit"),
        ({"scv": 4, "skewness": 2, "phases": 2}, "are needed"),
        ({"scv": 0, "skewness": 1}, "constant"),
        ({"scv": 2, "skewness": math.nan}, "finite"),
        ({"scv": 2, "method": "erlang-mixture"}, "give a skewness"),
        ({"scv": 2, "skewness": 5, "method": "minimum"}, "did you mean 'minimal'"),
    ],
)
def test_impossible_moments_are_refused(arguments, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.fit.moments(mean=1, **arguments)
