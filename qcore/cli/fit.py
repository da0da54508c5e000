"""``qcore fit``."""

import argparse
from collections.abc import Callable
from pathlib import Path

from qcore import _checks as check
from qcore import fit
from qcore.cli import common
from qcore.errors import ModelError
from qcore.io import read_trace, save
from qcore.processes import Trace
from qcore.report.fits import fit_rows, fit_text, ranking_sections
from qcore.report.sections import as_text

MODELS: dict[str, Callable[..., fit.Fit]] = {
    "auto": fit.automatic,
    "hyperexponential": fit.hyperexponential,
    "hyper-erlang": fit.hyper_erlang,
    "coxian": fit.coxian,
    "map": fit.markovian_arrivals,
    "time-scales": fit.time_scales,
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="TRACE", help="a file of times, or - for standard input")
    parser.add_argument("--column", metavar="NAME", help="a name, or a number from 1")
    parser.add_argument(
        "--kind", metavar="KIND", help="timestamps or gaps (default: found from the data)"
    )
    parser.add_argument(
        "--model", default="auto", metavar="NAME", help=f"{', '.join(MODELS)} (default: auto)"
    )
    parser.add_argument("--phases", type=int, metavar="N", help="the most phases, or states")
    parser.add_argument(
        "--rank", action="store_true", help="fit every kind of model, and list them by BIC"
    )
    parser.add_argument(
        "--save",
        metavar="FILE",
        help='write the process, for { type = "file", path = "FILE" } in a model; '
        "an --output that ends in .toml does the same",
    )
    common.add_output(parser)
    common.add_plot(parser, "the fit against the data")


def run(arguments: argparse.Namespace) -> None:
    fitter = MODELS[check.choice(arguments.model, "model", MODELS)]
    size = () if arguments.phases is None else (check.count(arguments.phases, "--phases"),)
    if arguments.rank and arguments.model != "auto":
        raise ModelError("--rank fits every kind of model; leave --model out")
    copies = [arguments.save] if arguments.save else []
    for path in filter(None, (arguments.save, arguments.output)):
        if Path(path).resolve() == Path(arguments.trace).resolve():
            raise ModelError(f"{path} is the trace itself; write the fit to another file")
    common.check_destinations(arguments)
    if not arguments.format and Path(arguments.output or "").suffix.lower() == ".toml":
        copies.append(arguments.output)
        arguments.output = None

    trace = read_trace(arguments.trace, column=arguments.column, kind=arguments.kind)
    if arguments.rank:
        _rank(arguments, trace, copies)
        return
    result = fitter(trace, *size)
    common.warn(result.warnings)
    for path in copies:
        save(result.process, path)
    rows = fit_rows(trace, result)
    data = result.to_dict() | {"samples": len(trace), "statistics": rows}
    common.emit(arguments, data=data, rows=rows, text=fit_text(trace, result, rows))
    common.draw(arguments, "fit_sheet", trace, result)


def _rank(arguments: argparse.Namespace, trace: Trace, copies: list[str]) -> None:
    ranking = fit.rank(trace, arguments.phases)
    common.warn(ranking.warnings)
    for path in copies:
        save(ranking.best.process, path)
    text = as_text(ranking_sections(ranking))
    common.emit(arguments, data=ranking.to_dict(), rows=ranking.rows, text=text)
    common.draw(arguments, "fit_sheet", trace, ranking)
