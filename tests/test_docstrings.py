"""Every public name has a docstring in SciPy's form that agrees with it, and every example runs."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re

import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString

import qcore as qc
from docs.site.public import HIDDEN_FIELDS, INTERNAL, PROPERTIES, members, public_names
from qcore.analysis.methods import METHODS, options_of
from qcore.examples import catalogue

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
PUBLIC = {name: value for name, value in public_names().items() if callable(value)}
PUBLIC |= {
    f"{name}.{member}": value
    for name, owner in PUBLIC.items()
    if inspect.isclass(owner)
    for member, value in members(owner)
}


def described(doc, section):
    """Each name in a section of a docstring, with its entry."""
    return {name: entry for entry in doc[section] for name in entry.name.split(", ")}


def arguments(value):
    function = value.__init__ if inspect.isclass(value) else value
    if not inspect.isfunction(function):
        return {}
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    given = inspect.signature(function).parameters.values()
    return {
        stars.get(x.kind, "") + x.name: x.default for x in given if x.name not in ("self", "cls")
    }


def wrong_defaults(entries, defaults):
    for name, entry in entries.items():
        stated = re.search(r", default (.*)", entry.type)
        # None leaves the choice to the function, and the docstring says what that chooses.
        if stated and defaults.get(name) is not None and eval(stated[1]) != defaults[name]:
            yield f"the default of {name} is {defaults[name]!r}, not {stated[1]}"


def faults(value):
    if not value.__doc__:
        yield "it has no docstring"
        return
    if isinstance(value, PROPERTIES):
        return
    doc = NumpyDocString(inspect.cleandoc(value.__doc__))
    if ">>> " not in "\n".join(doc["Examples"]):
        yield "it has no example"
    section, actual = "Parameters", arguments(value)
    if dataclasses.is_dataclass(value) and not doc[section]:
        listed = set(described(doc, "Attributes"))
        fields = {name for name in actual if not name.startswith("_")} - HIDDEN_FIELDS
        if listed != fields:
            yield f"its attributes and its fields differ in {sorted(listed ^ fields)}"
        return
    entries = described(doc, section)
    if list(entries) != list(actual):
        yield f"it lists {list(entries)}, but takes {list(actual)}"
    yield from (f"{name} is not described" for name, entry in entries.items() if not entry.desc)
    yield from wrong_defaults(entries, actual)
    returns = inspect.isfunction(value) and inspect.signature(value).return_annotation
    if returns not in (False, None, "None") and not doc["Returns"]:
        yield "it does not say what it returns"


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_agrees_with_its_code(name):
    assert list(faults(PUBLIC[name])) == []


def documented(x, *, tol=0.5) -> float:
    """Do something.

    Parameters
    ----------
    x : float
        A number.
    tol : float, default 0.5
        Another.

    Returns
    -------
    float

    Examples
    --------
    >>> 1
    """


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("x : float", "y : float", "but takes"),
        ("x : float", "x, y : float", "but takes"),
        ("A number.", "", "not described"),
        ("0.5", "0.25", "default of tol"),
        ("Returns\n-", "Yields\n", "returns"),
        (">>> 1", "None.", "no example"),
    ],
)
def test_a_disagreement_is_found(old, new, fault, monkeypatch):
    assert list(faults(documented)) == []
    monkeypatch.setattr(documented, "__doc__", inspect.getdoc(documented).replace(old, new))
    (found,) = faults(documented)
    assert fault in found


def other_parameters(function):
    return described(NumpyDocString(inspect.getdoc(function)), "Other Parameters")


def test_solve_lists_each_option_with_the_methods_that_take_it():
    entries, named = other_parameters(qc.solve), {}
    del entries["max_completions"]
    for option, entry in entries.items():
        text = " ".join(entry.desc).split(":")[0]
        named[option] = named["tol"] if "same methods" in text else re.findall("``(.*?)``", text)
    for method in METHODS:
        assert f'``"{method}"``' in qc.solve.__doc__
        assert {option for option in named if method in named[option]} == set(options_of(method))
        assert list(wrong_defaults(entries, options_of(method))) == []


def test_example_lists_each_model_and_option():
    entries, options = other_parameters(qc.example), set()
    for name in catalogue.EXAMPLES:
        assert f'``"{name}"``' in qc.example.__doc__
        assert list(wrong_defaults(entries, catalogue.options_of(name))) == []
        options |= set(catalogue.options_of(name))
    assert set(entries) == options


def test_nothing_released_counts_as_internal():
    from tests.test_public_api import PINNED

    pinned = re.findall(r"^qc\.([\w.]+)\.(\w+)", PINNED.read_text(), re.MULTILINE)
    for kind, names in INTERNAL.items():
        for owner, member in pinned:
            value = PUBLIC.get(f"qcore.{owner}")
            assert not (
                inspect.isclass(value) and issubclass(value, kind) and member in names.split()
            )


def run(examples):
    report = []
    doctest.DocTestRunner(optionflags=FLAGS).run(examples, out=report.append)
    return "".join(report)


def test_public_examples_run_as_they_stand(tmp_path, monkeypatch):
    """Each begins with no names and no files, as when it is pasted."""
    monkeypatch.setenv("MPLBACKEND", "Agg")
    pyplot, failures = pytest.importorskip("matplotlib.pyplot"), ""
    for name, value in PUBLIC.items():
        (tmp_path / name).mkdir(exist_ok=True)
        monkeypatch.chdir(tmp_path / name)
        failures += run(doctest.DocTestParser().get_doctest(value.__doc__ or "", {}, name, name, 0))
        pyplot.close("all")
    assert not failures, failures


def test_other_examples_run_in_their_modules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = {value.__doc__ for value in PUBLIC.values()}
    found = [
        each
        for module in pkgutil.walk_packages(qc.__path__, "qcore.")
        for each in doctest.DocTestFinder().find(
            importlib.import_module(module.name), extraglobs={"qc": qc, "np": np}
        )
        if each.examples and each.docstring not in public
    ]
    failures = "".join(map(run, found))
    assert found
    assert not failures, failures
