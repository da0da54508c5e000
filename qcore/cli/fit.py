"""``qcore fit``."""

import argparse
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from qcore import _checks as check
from qcore import fit
from qcore._memory import within_memory
from qcore.cli import common, console
from qcore.errors import ModelError
from qcore.io import save
from qcore.io.files import path_text
from qcore.io.traces.options import Options
from qcore.io.traces.paths import files_of
from qcore.io.traces.reader import read_any
from qcore.io.traces.summary import Summary
from qcore.processes import Trace
from qcore.processes.trace import FilePath
from qcore.report.fits import fit_rows, fit_text, ranking_sections
from qcore.report.sections import as_text
from qcore.report.tables import printable, text_table

MODELS: dict[str, Callable[..., fit.Fit]] = {
    "auto": fit.automatic,
    "hyperexponential": fit.hyperexponential,
    "hyper-erlang": fit.hyper_erlang,
    "coxian": fit.coxian,
    "map": fit.markovian_arrivals,
    "time-scales": fit.time_scales,
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "trace", nargs="+", metavar="TRACE", help="files of times, or - for standard input"
    )
    parser.add_argument("--column", metavar="NAME", help="a name, or a number from 1")
    parser.add_argument(
        "--kind",
        metavar="KIND",
        help="timestamps or gaps (default: found from the data); counts or rates, per interval",
    )
    parser.add_argument(
        "--where",
        action="append",
        metavar="NAME=VALUE",
        help="read only such rows; * stands for any text; repeat it for more columns or values",
    )
    parser.add_argument("--since", metavar="NAME", help="fit the time from this column to --column")
    parser.add_argument("--sheet", metavar="NAME", help="of a workbook: a name, or a number from 1")
    parser.add_argument(
        "--ties", metavar="HOW", help="events that share a time: spread (default) or batches"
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


def _where(conditions: list[str] | None) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for condition in conditions or ():
        name, equals, value = condition.partition("=")
        if not (name and equals):
            raise ModelError(f"--where takes NAME=VALUE, not {check.show(condition)}")
        where.setdefault(name.strip(), []).append(value)
    return where


def _check_inputs_stay(arguments: argparse.Namespace) -> None:
    paths = [FilePath(path_text(path)) for path in arguments.trace]
    inputs = set(map(os.path.realpath, files_of(paths)))
    for path in common.given(arguments, "save", "output", "plot").values():
        if path != "-" and os.path.realpath(path_text(path)) in inputs:
            raise ModelError(f"{path} is the trace itself; write the fit to another file")


def _reading_text(summary: Summary) -> str:
    rows = [text_table(summary.first_rows)] if summary.first_rows else []
    return "\n".join([f"read as {summary.kind}", *rows, printable(f"span: {summary.span_text}")])


def run(arguments: argparse.Namespace) -> None:
    fitter = MODELS[check.choice(arguments.model, "model", MODELS)]
    size = () if arguments.phases is None else (check.count(arguments.phases, "--phases"),)
    if arguments.rank and arguments.model != "auto":
        raise ModelError("--rank fits every kind of model; leave --model out")
    copies = [arguments.save] if arguments.save else []
    keys = common.given(arguments, "column", "kind", "since", "sheet", "ties")
    options = Options.checked(**keys, where=_where(arguments.where))
    _check_inputs_stay(arguments)
    common.check_destinations(arguments)
    if not arguments.format and Path(arguments.output or "").suffix.lower() == ".toml":
        copies.append(arguments.output)
        arguments.output = None

    paths = arguments.trace
    trace, summary = within_memory(read_any)(paths if len(paths) > 1 else paths[0], options)
    if arguments.rank:
        _rank(arguments, trace, summary, copies)
        return
    result = fitter(trace, *size)
    console.warn(result.warnings)
    for path in copies:
        save(result.process, path)
    rows = fit_rows(trace, result)
    data = result.to_dict() | {"statistics": rows, "read": asdict(summary)}
    text = f"{_reading_text(summary)}\n\n{fit_text(trace, result, rows)}"
    common.emit(arguments, data=data, rows=rows, text=text)
    common.draw(arguments, "fit_sheet", trace, result)


def _rank(arguments: argparse.Namespace, trace: Trace, summary: Summary, copies: list[str]) -> None:
    ranking = fit.rank(trace, arguments.phases)
    console.warn(ranking.warnings)
    for path in copies:
        save(ranking.best.process, path)
    text = f"{_reading_text(summary)}\n\n{as_text(ranking_sections(ranking))}"
    data = ranking.to_dict() | {"read": asdict(summary)}
    common.emit(arguments, data=data, rows=ranking.rows, text=text)
    common.draw(arguments, "fit_sheet", trace, ranking)
