"""``qcore sweep``."""

import argparse
from typing import Any

from qcore import _checks as check
from qcore.analysis.methods import METHODS
from qcore.cli import common, console
from qcore.cli.main import NO_ANSWER
from qcore.errors import ModelError
from qcore.io import load
from qcore.report.sections import as_text
from qcore.report.studies import sweep_sections
from qcore.studies.sweep import SIMULATION, sweep


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    common.add_vary(
        parser,
        "PARAMETER=VALUES",
        "cpu.capacity=10:100:10, cpu.service.rate=1,2,5 or population=1:64:x2; "
        "repeat it for a grid",
    )
    parser.add_argument(
        "--measure",
        action="append",
        metavar="NAME",
        help="a column, such as cpu.loss_probability or 'cpu.wait_quantile(0.99)'; may be repeated",
    )
    common.add_method(parser, (*METHODS, SIMULATION))
    common.add_workers(parser, "processes", default=1)
    common.add_scheduler(parser)
    common.add_precision(parser)
    parser.add_argument(
        "--completions", type=float, metavar="N", help=f"with --method {SIMULATION}: a run's length"
    )
    common.add_output(parser)
    common.add_plot(parser, "the measures against the first parameter")


def _grid(texts: list[str]) -> dict[str, str]:
    grid = {}
    for text in texts:
        name, _, values = text.rpartition("=")
        if not name:
            example = f"{text[:60]}=10:100:10"
            raise ModelError(f"--vary needs values too, as in {check.show(example)}")
        if name in grid:
            raise ModelError(f"{check.show(name)} is varied twice")
        grid[name] = values
    return grid


def run(arguments: argparse.Namespace) -> int:
    options: dict[str, Any] = common.given(
        arguments, "effort", "completions", *common.PRECISION_OPTIONS
    )
    if arguments.method != SIMULATION:
        if "completions" in options:
            raise ModelError(f"--completions needs --method {SIMULATION}")
        for key in common.PRECISION_OPTIONS:
            if key in options and "precision" not in options:
                flag = key.replace("_", "-")
                raise ModelError(f"--{flag} needs --method {SIMULATION}, or --precision")
    network, grid = load(arguments.model), _grid(arguments.vary)
    common.check_destinations(arguments)
    with common.executor_of(arguments) as executor:
        table = sweep(
            network,
            grid,
            measures=arguments.measure,
            method=arguments.method,
            workers=arguments.workers,
            executor=executor,
            **options,
        )
    console.warn(table.warnings)
    failures = [error for error in table.errors if error is not None]
    if failures and table.complete:
        console.warn([f"{len(failures):,} of {len(table):,} points have no answer: {failures[0]}"])
    if common.format_of(arguments) == "table":
        common.write(as_text(sweep_sections(table, everything=True)), arguments.output)
    else:
        data = table.to_dict()
        common.emit(arguments, data=data, rows=data["rows"])
    if len(failures) < len(table):
        common.draw(arguments, "sweep_sheet", table)
    if not table.complete:
        return console.INTERRUPTED
    return NO_ANSWER if len(failures) == len(table) else 0
