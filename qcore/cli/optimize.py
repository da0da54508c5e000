"""``qcore optimize``."""

import argparse
from typing import Any

from qcore import _checks as check
from qcore.analysis.methods import METHODS
from qcore.cli import common, console
from qcore.errors import ModelError
from qcore.io import load, save
from qcore.report.allocations import allocation_rows, allocation_sections
from qcore.report.sections import as_text
from qcore.studies.optimize import optimize
from qcore.studies.verification import SIMULATION

_EXAMPLES = {"budget": "*.capacity=80", "costs": "*.servers=10", "bounds": "*.capacity=1:10"}


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    common.add_vary(parser, "PARAMETER", "'m*.capacity' or '*.servers'; may be repeated")
    aim = parser.add_mutually_exclusive_group(required=True)
    aim.add_argument("--maximize", metavar="MEASURE", help="such as network.throughput")
    aim.add_argument("--minimize", metavar="MEASURE", help="such as network.mean_response, or cost")
    for flags, metavar, text in (
        (["--budget"], "N", "the most that the design may cost; PARAMETER=N for separate budgets"),
        (["--subject-to", "--subject_to"], "TARGET", "such as 'network.loss_probability<=0.01'"),
        (["--costs"], "PARAMETER=N", "the price of one unit (default 1)"),
        (["--bounds"], "PARAMETER=LOW:HIGH", "limits on the values; :STEP may follow"),
    ):
        parser.add_argument(
            *flags, action="append", metavar=metavar, help=f"{text}; may be repeated"
        )
    common.add_method(parser, (*METHODS, SIMULATION))
    common.add_precision(parser)
    parser.add_argument(
        "--completions", type=float, metavar="N", help=f"with --method {SIMULATION}: a run's length"
    )
    parser.add_argument("--verify", action="store_true", help="simulate the answer and its gain")
    common.add_workers(parser, "processes", default=1)
    common.add_scheduler(parser)
    parser.add_argument("--save", metavar="FILE", help="write the model with the best values")
    common.add_listing(parser)
    common.add_output(parser)
    common.add_plot(parser, "the allocation")


def _number(word: str, flag: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise ModelError(f"--{flag}: {check.show(word)} is not a number") from None


def _entries(texts: list[str] | None, flag: str) -> dict[str, Any] | None:
    entries: dict[str, Any] = {}
    for text in texts or ():
        name, _, value = text.rpartition("=")
        words = value.replace(",", ":").split(":")
        if not name or len(words) not in ((2, 3) if flag == "bounds" else (1,)):
            raise ModelError(
                f"--{flag} is written as in {_EXAMPLES[flag]!r}, not {check.show(text)}"
            )
        if name in entries:
            raise ModelError(f"--{flag} names {check.show(name)} twice")
        if flag == "bounds":
            entries[name] = [_number(word, flag) if word.strip() else None for word in words]
        else:
            entries[name] = _number(value, flag)
    return entries or None


def _budget(texts: list[str] | None) -> Any:
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return _number(texts[0], "budget")
    return _entries(texts, "budget")


def run(arguments: argparse.Namespace) -> int:
    keys = "maximize", "minimize", "subject_to", "method", "effort", "completions", "workers"
    options = common.given(arguments, *keys, *common.PRECISION_OPTIONS)
    if "completions" in options and arguments.method != SIMULATION:
        raise ModelError(f"--completions needs --method {SIMULATION}")
    options["budget"] = _budget(arguments.budget)
    options.update({key: _entries(getattr(arguments, key), key) for key in ("costs", "bounds")})
    network = load(arguments.model)
    common.check_destinations(arguments)
    with common.executor_of(arguments) as executor:
        best = optimize(
            network, arguments.vary, verify=arguments.verify, executor=executor, **options
        )
    console.warn(best.warnings)
    text = as_text(allocation_sections(best, everything=arguments.all))
    common.emit(arguments, data=best.to_dict(), rows=allocation_rows(best), text=text)
    if arguments.save is not None:
        save(best.network, arguments.save)
    if arguments.plot is not None:
        from qcore.report.plot import sheets
        from qcore.report.plot.allocation import allocation_sheet

        sheets.save(allocation_sheet(best), arguments.plot)
    return 0 if best.complete else console.INTERRUPTED
