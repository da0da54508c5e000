"""Collects the headline figures of a benchmark run and prints them as one table."""

from dataclasses import dataclass

import pytest
from threadpoolctl import threadpool_limits

from benchmarks.page import introduction
from qcore.io.files import write_atomically


@dataclass(frozen=True)
class Figure:
    topic: str
    name: str
    value: float
    unit: str
    at_least: float | None
    at_most: float | None
    detail: str

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f"≥ {self.at_least:g}{self.unit}"
        return "" if self.at_most is None else f"≤ {self.at_most:g}{self.unit}"

    @property
    def missed(self) -> bool:
        too_low = self.at_least is not None and self.value < self.at_least
        return too_low or (self.at_most is not None and self.value > self.at_most)


FIGURES: list[Figure] = []


@pytest.fixture
def figure(request):
    """Record a figure under the topic that the module names in ``TOPIC``."""

    def record(name, value, *, unit="×", at_least=None, at_most=None, detail=""):
        FIGURES.append(Figure(request.module.TOPIC, name, value, unit, at_least, at_most, detail))

    return record


@pytest.fixture(autouse=True)
def one_blas_thread(request):
    import scipy.linalg  # noqa: F401  (loads the BLAS that is to be limited)

    if request.node.get_closest_marker("default_threads"):
        yield
    else:
        with threadpool_limits(1):
            yield


def pytest_addoption(parser):
    parser.addoption("--write-page", metavar="FILE", help="write the figures as a manual page")


def pytest_configure(config):
    config.addinivalue_line("markers", "default_threads: leave the BLAS thread count alone")


def figure_tables() -> str:
    lines = []
    for topic in dict.fromkeys(item.topic for item in FIGURES):
        lines += [f"## {topic}", "", "| Figure | Measured | Target | Detail |", "|---|---|---|---|"]
        for item in FIGURES:
            if item.topic == topic:
                value = f"{item.value:,.0f}" if item.value >= 100 else f"{item.value:.3g}"
                target = item.target + (" (missed)" if item.missed else "")
                lines.append(f"| {item.name} | {value}{item.unit} | {target} | {item.detail} |")
        lines.append("")
    return "\n".join(lines)


def pytest_terminal_summary(terminalreporter, exitstatus, config):
    if FIGURES:
        terminalreporter.write_line(figure_tables())
    if (path := config.getoption("--write-page")) and exitstatus == 0:
        write_atomically(path, f"{introduction()}\n{figure_tables()}")
