import json
import tomllib

import pytest

import qcore as qc
from qcore.cli.main import main
from tests.io.test_model_files import MODELS, tables

CLOSED = str(MODELS / "closed.json")


def test_through_every_format(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["convert", CLOSED, "a.toml"]) == 0
    assert main(["convert", "a.toml", "--output", "b.jsimg"]) == 0
    assert main(["convert", "b.jsimg", "-o", "c.json"]) == 0
    assert qc.load("a.toml") == qc.load(CLOSED)
    server = qc.load("c.json").stations["server"]
    assert (server.service.rate, server.service.scv) == pytest.approx((2, 0.5))


@pytest.mark.parametrize(("flags", "parser"), [([], tomllib), (["--format", "json"], json)])
def test_standard_output(flags, parser, capsys):
    assert main(["convert", CLOSED, *flags]) == 0
    assert parser.loads(capsys.readouterr().out) == tables("closed.json")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([CLOSED, "m.yaml"], "--format"),
        ([CLOSED, "a.toml", "-o", "b.toml"], "once"),
        ([CLOSED, "no/folder.toml"], "cannot write"),
        (["absent.toml"], "cannot read"),
        ([str(MODELS / "slotted.toml"), "m.jsimg"], "time is slotted"),
    ],
)
def test_mistakes(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["convert", *words]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
