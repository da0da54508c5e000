"""Picks the command, runs it, and turns errors into a message and an exit status."""

import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import qcore
from qcore.cli.console import INTERRUPTED, Interrupts, complain, flush, warn
from qcore.errors import MissingExtraError, ModelError, QcoreError

if TYPE_CHECKING:
    import argparse

# Each is a module of this package with ``configure(parser)`` and ``run(arguments)``.
COMMANDS = {
    "solve": "analyse a model",
    "simulate": "simulate a model, with confidence intervals",
    "compare": "set analytic methods beside a simulation",
    "sweep": "solve a model over a grid of parameter values",
    "size": "find the capacity, servers or load that meets a target",
    "optimize": "spend a budget well, or find the cheapest design that meets targets",
    "fit": "fit a process to a trace",
    "bench": "compare QBD solvers",
    "convert": "translate a model between TOML, JSON and JMT",
    "example": "list the bundled models, or write one out",
    "design": "edit a model in the browser",
}
INVALID_INPUT, NO_ANSWER = 2, 3


def _parser(words: Sequence[str]) -> "argparse.ArgumentParser":
    import argparse

    parser = argparse.ArgumentParser(prog="qcore", description=qcore.__doc__)
    parser.add_argument("--version", action="version", version=f"qcore {qcore.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in words[:1]:  # only the chosen command pays for its imports
            module = importlib.import_module(f"qcore.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    # Given words, it is part of another program, which Ctrl-C must not end.
    with Interrupts(starting=words is None) as interrupts:
        try:
            try:
                return _run(sys.argv[1:] if words is None else words, interrupts)
            finally:
                flush()
        except KeyboardInterrupt:
            return complain("interrupted", INTERRUPTED)
        except (ModelError, MissingExtraError) as error:
            return complain(error, INVALID_INPUT)
        except QcoreError as error:
            return complain(error, NO_ANSWER)
        except MemoryError:
            return complain("there is not enough memory for this", NO_ANSWER)
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            return 0
        except OSError as error:
            return complain(error, INVALID_INPUT)
        except Exception:
            if not interrupts.seen:
                raise
            # An extension module that is being imported turns Ctrl-C into an error of its own.
            return complain("interrupted", INTERRUPTED)


def _run(words: Sequence[str], interrupts: Interrupts) -> int:
    arguments = _parser(words).parse_args(words)
    interrupts.starting = False
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn([str(message)])
        return arguments.run(arguments) or 0
