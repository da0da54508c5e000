"""``qcore solve``, and the output of a result, which ``simulate`` shares."""

import argparse

from qcore import _checks as check
from qcore.analysis.methods import METHODS
from qcore.cli import common
from qcore.cli.main import NO_ANSWER
from qcore.io import load
from qcore.network import Network, Result
from qcore.precision import solve
from qcore.report.results import result_sections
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
    common.add_output(parser)
    common.add_plot(parser, "the network coloured by load, and the longest queues' distributions")


def _quantiles(result: Result, levels: list[float]) -> dict[str | None, dict[str, float]]:
    found: dict[str | None, dict[str, float]] = {}
    for name in (*result.stations, None):
        keys = ("response_quantile",) if name is None else ("wait_quantile", "response_quantile")
        measures = (Measure(name, key, level) for key in keys for level in levels)
        found[name] = {measure.label: measure.read(result) for measure in measures}
    return found


def emit_result(arguments: argparse.Namespace, network: Network, result: Result) -> None:
    data, rows = result.to_dict(), result.records()
    extras = _quantiles(result, arguments.quantile)
    if arguments.quantile:
        data["warnings"] += result.network.caveats
        data["network"].update(extras[None])
        for row in rows:
            row.update(extras[row["station"]])
            for key in [key for key in row if key.endswith(("_low", "_high"))]:
                row[key] = row.pop(key)  # the intervals stay last
            data["stations"][row["station"]].update(extras[row["station"]])
    common.warn(data["warnings"])
    text = as_text(result_sections(result, everything=arguments.all, extras=extras))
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
