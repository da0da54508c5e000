"""``qcore solve``, and the output of a result, which ``simulate`` shares."""

import argparse
import functools
from typing import Any

from qcore import _checks as check
from qcore.analysis.methods import METHODS
from qcore.cli import common, console
from qcore.cli.main import NO_ANSWER
from qcore.io import load
from qcore.network import Network, Result
from qcore.network.results import GROUPINGS
from qcore.precision import solve
from qcore.report.results import Extras, Place, result_sections
from qcore.report.sections import as_text
from qcore.studies.measures import Measure


def _levels(text: str) -> list[float]:
    try:
        return [check.quantile_level(float(word)) for word in text.split(",")]
    except ValueError:
        problem = f"expected levels below 1, such as 0.5,0.99, not {check.show(text)}"
        raise argparse.ArgumentTypeError(problem) from None


def add_result_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--quantile",
        type=_levels,
        action="extend",
        default=[],
        metavar="P",
        help="add this quantile of the waiting, response and end-to-end times, such as 0.99",
    )
    common.add_listing(parser)
    parser.add_argument("--by", choices=GROUPINGS, help="the rows of a CSV (default: station)")
    common.add_output(parser)
    common.add_plot(parser, "the network coloured by load, and the longest queues' distributions")


def _quantiles(result: Result, levels: list[float], place: Place) -> dict[str, float]:
    name, job_class = place
    keys = ("response_quantile",) if name is None else ("wait_quantile", "response_quantile")
    measures = (Measure(name, key, level, job_class) for key in keys for level in levels)
    return {measure.label: measure.read(result) for measure in measures}


def _with_quantiles(data: dict[str, Any], extras: Extras) -> None:
    data["network"].update(extras((None, None)))
    for name, table in (*data["stations"].items(), (None, data)):
        if name is not None:
            table.update(extras((name, None)))
        for job_class, own in table.get("classes", {}).items():
            own.update(extras((name, job_class)))


def emit_result(arguments: argparse.Namespace, network: Network, result: Result) -> None:
    data, rows = result.to_dict(), result.records(arguments.by or "station")
    extras = functools.cache(functools.partial(_quantiles, result, arguments.quantile))
    form, text = common.format_of(arguments), None
    if arguments.quantile:
        data["warnings"] += result.network.caveats
    if arguments.quantile and form == "json":
        _with_quantiles(data, extras)
    for row in rows if arguments.quantile and form == "csv" else ():
        row.update(extras((row.get("station"), row.get("class"))))
        for key in [key for key in row if key.endswith(("_low", "_high"))]:
            row[key] = row.pop(key)  # the intervals stay last
    if form == "table":
        everything = arguments.all or arguments.by is not None
        text = as_text(result_sections(result, everything=everything, extras=extras))
    console.warn(data["warnings"])
    common.emit(arguments, data=data, rows=rows, text=text)
    common.draw(arguments, "result_sheet", network, result)


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    common.add_method(parser, METHODS)
    common.add_precision(parser)
    common.add_workers(parser, "multiscale: threads")
    add_result_output(parser)


def run(arguments: argparse.Namespace) -> int:
    network = load(arguments.model)
    common.check_destinations(arguments)
    options = common.given(arguments, "effort", "workers", *common.PRECISION_OPTIONS)
    result = solve(network, arguments.method, **options)
    emit_result(arguments, network, result)
    return NO_ANSWER if result.steps and not result.converged else 0
