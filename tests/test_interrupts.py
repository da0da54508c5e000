"""Ctrl-C stops each long computation. Left alone, each of these takes seconds or hours."""

import gc
import os
import signal
import time

import numpy as np
import pytest

import qcore as qc
from tests.hard_models import EXP, MODELS, PERIODIC, STIFF, dense_blocks, law, line
from tests.reference.lines import line as blocking_line

DELAY = 0.3
PATIENCE = 20 if os.environ.get("QCORE_CHECKED") == "1" else 2  # in seconds of processor time
VALUES = np.random.default_rng(0).lognormal(0, 2, 500_000)

LONG = {
    "fundamental matrices": lambda: qc.qbd.fundamental_matrices(**dense_blocks(1000)),
    "finite chain": lambda: qc.qbd.solve_finite(
        **dense_blocks(300), levels=1000, method="elimination"
    ),
    "queue": lambda: qc.solve_queue(PERIODIC, qc.Erlang(10, rate=1.5), 10**6).wait_quantile(0.9),
    "hyperexponential": lambda: qc.fit.hyperexponential(VALUES, 100, method="full", tol=1e-14),
    "markovian arrivals": lambda: qc.fit.markovian_arrivals(VALUES, 30),
    "coxian": lambda: qc.fit.coxian(VALUES, 64, tol=0, max_iter=10**6),
    "likelihood": lambda: qc.merge(PERIODIC, qc.Erlang(100, rate=1)).log_likelihood(VALUES),
    "sampling": lambda: STIFF.sample(2 * 10**8),
    "exact": lambda: qc.solve(line(9, EXP(2), 4), "exact"),
    "blocking": lambda: qc.solve(blocking_line([{"mean": 1, "scv": 0.1}] * 3000, 2), effort=3),
    "marie": lambda: qc.solve(line(2000, qc.Erlang(2, rate=1), population=50_000), "marie"),
    "mva": lambda: qc.solve(line(300, EXP(1), population=10**6), "mva"),
    "multiscale": lambda: qc.solve(line(2000, law(1, 0.2), 10**4), "multiscale"),
    "simulation": lambda: qc.simulate(MODELS["load 1e3"], completions=10**10),
    "threads": lambda: qc.simulate(MODELS["feedback"], completions=10**10, workers=2),
}


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("name", LONG)
def test_ctrl_c(name):
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    start = time.process_time()
    # Python drops an interrupt that lands in one of the collector's callbacks or finalisers.
    gc.disable()
    try:
        signal.setitimer(signal.ITIMER_REAL, DELAY)
        with pytest.raises(KeyboardInterrupt):
            LONG[name]()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        gc.enable()
    assert time.process_time() - start < (os.cpu_count() or 1) * DELAY + PATIENCE
