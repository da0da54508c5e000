"""``qcore design``."""

import argparse
import contextlib
import os
import threading
import webbrowser
from pathlib import Path

from qcore import _checks as check
from qcore.designer.server import DesignerServer
from qcore.designer.session import Session
from qcore.io.files import path_text


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        nargs="?",
        help="a .toml, .json, .jsimg, .jsimw or .jmva file to open, or the name for a new one",
    )
    parser.add_argument("--port", type=int, default=0, metavar="N", help="default: any free one")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def run(arguments: argparse.Namespace) -> None:
    port = check.count(arguments.port, "--port", least=0, most=65535)
    model = None if arguments.model is None else Path(os.path.realpath(path_text(arguments.model)))
    with DesignerServer(Session(model), port) as server, contextlib.suppress(KeyboardInterrupt):
        print(f"The designer is at {server.url}\nPress Ctrl-C to stop it.", flush=True)
        if not arguments.no_browser:
            # Some browsers return only when they close, and need the server meanwhile.
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        server.serve_forever()
