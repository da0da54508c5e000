"""The ``failures`` table of a station."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.process_schema import as_process, check_keys, process_table
from qcore.queues.failures import PERIODS, Failures


def read_failures(value: Any, folder: Path | None = None) -> Failures:
    if isinstance(value, Failures):
        return value
    if not isinstance(value, Mapping):
        raise ModelError(
            "expected a table such as { up = { mean = 100 }, repair = { mean = 5 } }, "
            f"not {check.show(value)}"
        )
    check_keys(value, (*PERIODS, "clock"))
    periods = []
    for key in PERIODS:
        if value.get(key) is None:
            raise ModelError(f"{key} is missing; write, say, {key} = {{ mean = 10 }}")
        try:
            periods.append(as_process(value[key], folder))
        except ModelError as error:
            raise ModelError(f"{key}: {error}") from None
    clock = value.get("clock")
    return Failures(periods[0], periods[1], "serving" if clock is None else clock)


def failures_table(failures: Failures) -> dict[str, Any]:
    table: dict[str, Any] = {key: process_table(getattr(failures, key)) for key in PERIODS}
    return table | ({"clock": failures.clock} if failures.always else {})
