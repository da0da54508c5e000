"""The page of limits is true, and too much is refused clearly where memory is short."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qcore as qc
from tests.hard_models import BATCHES, EXP, dense_blocks, law, line, ring, tandem

PACKAGE = Path(qc.__file__).parent
PAGE = Path(__file__).parent.parent / "docs" / "limits.md"
UNITS = {"": 1, "MiB": 2**20, "GiB": 2**30}


def stated_limits():
    rows = re.findall(r"\| ([\d.,e]+) ?(\w*) \| (`.*`) \|$", PAGE.read_text("utf-8"), re.MULTILINE)
    return {
        name: float(figure.replace(",", "")) * UNITS[unit]
        for figure, unit, names in rows
        for name in re.findall(r"`(.*?)`", names)
    }


def actual_limits():
    limits = {}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for name in re.findall(r"^(?:\w+, )?(MAX_\w+) =", path.read_text("utf-8"), re.MULTILINE):
            limits[f"{module}.{name}"] = getattr(importlib.import_module(f"qcore.{module}"), name)
    return limits


def test_page_states_every_limit():
    assert stated_limits() == actual_limits() != {}


HUGE = np.broadcast_to(1.0, (10**5, 10**5))
PAST_A_LIMIT = [
    lambda: qc.MAP(HUGE, HUGE),
    lambda: qc.merge(qc.Erlang(100, rate=1), qc.Erlang(100, rate=1)),
    lambda: EXP(1).sample(2 * 10**9 + 1),
    lambda: qc.Network(population=10**7 + 1),
    lambda: qc.example("generated", stations=200_001),
    lambda: qc.solve_queue(EXP(1), EXP(1), 10**9 + 1),
    lambda: qc.solve_queue(EXP(1), EXP(1), 10**9),
    lambda: qc.solve_queue(BATCHES, EXP(1), 10**8),
    lambda: qc.solve_queue(qc.Geometric(mean=2), qc.Geometric(mean=2), 10**8),
    lambda: qc.departures.truncated(qc.solve_queue(EXP(1), EXP(2)), 10**7),
    lambda: qc.solve(tandem(EXP(1), law(1, 2), EXP(1), 10**9)),
    lambda: qc.solve(line(30, EXP(2), 5), "exact"),
    lambda: qc.solve(ring(law(1, 2), EXP(1), 10**6), "marie"),
    lambda: qc.simulate(line(2, EXP(2)), completions=10**12),
    lambda: qc.qbd.fundamental_matrices(down=HUGE, local=HUGE, up=HUGE),
    lambda: qc.qbd.solve_finite(**dense_blocks(10), levels=2 * 10**7),
    lambda: qc.qbd.solve_finite(**dense_blocks(100), levels=10**5, method="elimination"),
    lambda: qc.fit.markovian_arrivals(np.arange(1.0, 1000), 65),
    lambda: qc.sweep(line(2, EXP(2)), {"0.capacity": range(1, 10**9)}),
]
PAST_THE_MEMORY = [
    lambda: EXP(1).sample(10**9),
    lambda: qc.Trace(np.broadcast_to(1.0, 10**10)),
    lambda: qc.fit.hyperexponential(np.broadcast_to(1.0, 10**10), 2),
]


def refuse_under_a_cap():
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    for attempt in PAST_A_LIMIT:
        with pytest.raises(qc.QcoreError, match=r"limit|more than"):
            attempt()
    for attempt in PAST_THE_MEMORY:
        with pytest.raises(qc.UnsupportedError, match="not enough memory"):
            attempt()


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.skipif(os.environ.get("QCORE_CHECKED") == "1", reason="sanitizers need more of it")
def test_refusals_under_a_memory_cap():
    code = "from tests.test_limits import refuse_under_a_cap; refuse_under_a_cap()"
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(
        [sys.executable, "-c", code], cwd=PAGE.parents[1], env=environment, check=True, timeout=120
    )
