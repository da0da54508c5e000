"""The default method's error may not grow. The bounds lie a little above today's figures."""

import numpy as np
import pytest

import qcore as qc
from benchmarks.accuracy import ALL, CORPUS, FIELD, SINGLE_SERVER, SMOOTH, UNSEEN, read_cases, score
from tests.published import CASES, network


@pytest.mark.parametrize(
    ("path", "mean", "loss", "throughput"),
    [(CORPUS, 0.75, 3.0, 0.25), (UNSEEN, 0.85, 3.5, 0.3)],
    ids=["corpus", "unseen"],
)
def test_error_against_simulation(path, mean, loss, throughput):
    cases = read_cases(path)
    scores = score(cases)
    overall = scores.pop(SINGLE_SERVER)
    assert scores.pop(ALL).networks == len(cases)
    assert sum(family.networks for family in scores.values()) == len(cases)
    assert np.mean(overall.jobs) <= mean
    assert np.percentile(overall.jobs, 95) <= 3.5
    assert max(overall.jobs) <= 20
    assert np.mean(overall.losses) <= loss
    assert np.mean(overall.throughputs) <= throughput
    for name, family in scores.items():
        assert np.mean(family.jobs) <= {"multiserver": 0.6}.get(name, 2.5), name
        assert name not in ("multiserver", "closed") or max(family.jobs) <= 15


@pytest.mark.parametrize(
    ("case", "truth"),
    [
        ("sadre2006-6.3", {"1": 5.60496, "2": 3.17744, "3": 2.77172}),
        ("sadre2006-10.3", {"2": 25.76}),
        ("horvath2008-I-a-moments", {"2": 0.9516}),
        ("horvath2008-I-b-moments", {"2": 3.48773}),
        ("horvath2008-I-c-moments", {"2": 3.07603}),
        ("horvath2008-II-order2", {"3": 4.624}),
        ("horvath2008-III-order2", {"D": 4.2496, "A": 1.0724, "B": 1.9456, "C": 5.446}),
    ],
)
def test_hard_cases_of_the_papers(case, truth):
    result = qc.solve(network(CASES[case]["model"]))
    assert {name: result.stations[name].mean_jobs for name in truth} == pytest.approx(
        truth, rel=0.04
    )


@pytest.mark.parametrize(
    ("path", "family", "jobs", "worst", "wait"),
    [
        (FIELD, "smooth-tandem", 0.5, 5, 2),
        (FIELD, "fabric", 2, 10, 4),
        (SMOOTH, "smooth-line", 1, 10, 3),
        (SMOOTH, "periodic-line", 0.3, 2, 1.5),
        (SMOOTH, "pools", 8, 80, 110),
        (SMOOTH, "mixed-line", 2, 45, 4),
        (SMOOTH, "mixed-mesh", 2.5, 15, 4),
        (SMOOTH, "periodic-merge", 2.5, 15, 20),
    ],
)
def test_error_with_smooth_times(path, family, jobs, worst, wait):
    cases = [case for case in read_cases(path) if case["family"] == family]
    errors = score(cases)[family]
    assert errors.networks == len(cases)
    assert np.mean(errors.jobs) <= jobs
    assert max(errors.jobs) <= worst
    assert np.mean(errors.waits) <= wait
