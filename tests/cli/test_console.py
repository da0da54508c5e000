"""The command in a process of its own, whose streams and signals misbehave."""

import io
import os
import subprocess
import sys

import pytest

from qcore.cli.main import main

posix = pytest.mark.skipif(os.name != "posix", reason="needs a shell's redirections")
# Sends Ctrl-C while the named module is imported, and hides the exception as NumPy's core can.
INTERRUPTED_IMPORT = """
import signal, sys
module = sys.argv.pop(1)
class Finder:
    def find_spec(self, name, *rest):
        if name == module:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("could not import") from None
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
from qcore.cli.main import main
sys.exit(main())
"""


def shell(line):
    command = f'"$0" -m qcore {line}'
    return subprocess.run(["sh", "-c", command, sys.executable], capture_output=True, text=True)


@pytest.fixture
def model(tmp_path):
    path = str(tmp_path / "m.toml")
    assert main(["example", "feedback", "--output", path]) == 0
    return path


@pytest.mark.parametrize("module", ["numpy", "qcore.analysis.multiscale"])
def test_ctrl_c_during_an_import(module, model):
    words = [sys.executable, "-c", INTERRUPTED_IMPORT, module, "solve", model]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "error: interrupted\n")


@posix
@pytest.mark.parametrize(
    ("line", "reason"),
    [("example >&-", "it is closed"), ("--version >/dev/full", "No space left")],
)
def test_an_output_that_takes_nothing(line, reason, monkeypatch):
    if "/dev/full" in line and not os.path.exists("/dev/full"):
        pytest.skip("there is no full device")
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    done = shell(line)
    assert done.returncode == 2
    assert done.stderr.startswith(f"error: cannot write to standard output: {reason}")
    assert done.stderr.count("\n") == 1


def test_a_file_is_written_without_a_standard_output(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    assert main(["example", "feedback", "-o", str(tmp_path / "m.toml")]) == 0
    assert "[stations." in (tmp_path / "m.toml").read_text()


def test_errors_stay_out_of_the_output_without_a_standard_error(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["solve", "absent.toml"]) == 2
    assert capsys.readouterr().out == ""


def test_csv_lines_end_once_where_the_stream_translates_them(model, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n"))
    assert main(["solve", model, "--format", "csv"]) == 0
    written = sys.stdout.buffer.getvalue()
    assert written.count(b"\r\n") == written.count(b"\r") == 4
