"""Whatever is in a file, a reader gives a valid result or a ModelError."""

import json
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from tests.io import jmt_models as jmt
from tests.io.test_model_files import MODELS, NAMES, tables
from tests.io.test_trace_formats import FILES

TRACES = FILES | {"access log": '::1 - - [05/Mar/2024:10:00:03 +0100] "GET /" 200 5\n' * 40}
WORDS = [
    *(bytes([letter]) for letter in b"\0\xff\r\n\t \"',;.#-[]{}<>=09e"),
    *(b"nan", b"inf", b"1e999", b"1e308", b"1e-320", b"9" * 30, b"null", b"-1", b"\xef\xbb\xbf"),
    *(b"\xff\xff\xff\x7f", b"2024-02-30", b"24:61:00", "²٣".encode()),
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 300) | st.integers(0, 10**6),
        st.sampled_from([0, 1, 1, 4, 30, 10**6]),
        st.sampled_from(WORDS) | st.binary(max_size=4),
        st.booleans(),
    ),
    min_size=1,
    max_size=4,
)
ODD_VALUES = st.recursive(
    st.sampled_from([None, True, 0, -1, 2, 0.5, 1e-300, 1e300, 10**400, "", "infinite", "front"])
    | st.floats(),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["rate", "type", "path", "front", ""]), inner, max_size=2)
    ),
    max_leaves=4,
)
JMT = jmt.model(
    "in>r,r>a,r>b,a>b,b>c,c>d,d>out,d>a",
    jmt.source(jmt.law("MMPP2Distr", 1, 2, 3, 4)),
    jmt.router("r", {"a": 0.5, "b": 0.5}),
    jmt.queue("a", jmt.law("Normal", 1, 2), size=3, servers=2),
    jmt.queue("b", jmt.law("PhaseTypeDistr", [[1]], [[-2]])),
    jmt.queue("c", jmt.law("Weibull", 1, 2), size=2, rule="BAS blocking"),
    jmt.queue("d", jmt.law("Erlang", 1, 2), kind="Delay"),
)


def damaged(content, edits):
    data = content.encode() if isinstance(content, str) else content
    for position, length, word, overwrite in edits:
        position %= len(data) + 1
        data = data[:position] + word + data[position + (len(word) if overwrite else length) :]
    return data


def check_trace(path, data, **options):
    path.write_bytes(data)
    with suppress(qc.ModelError):
        trace = qc.read_trace(path, **options)
        assert np.isfinite(trace.values).all()
        assert trace.values.min() >= 0 < trace.mean


def check_model(path, data):
    path.write_bytes(data)
    try:
        with warnings.catch_warnings(action="ignore", category=qc.QcoreWarning):
            network = qc.load(path)
    except qc.ModelError:
        return
    qc.save(network, path.with_name("again.toml"))
    assert qc.load(path.with_name("again.toml")) == network


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    for name in ("requests.csv", "process.toml"):
        (folder / name).write_bytes((MODELS / name).read_bytes())
    return folder


@pytest.fixture(params=[30, pytest.param(2000, marks=pytest.mark.slow)])
def effort(request):
    return settings(max_examples=request.param)


def test_damaged_traces(folder, effort):
    @effort
    @given(
        st.sampled_from(list(TRACES)),
        EDITS,
        st.sampled_from([None, None, 1, 2]),
        st.sampled_from([None, "gaps", "timestamps"]),
    )
    def run(form, edits, column, kind):
        check_trace(folder / "t", damaged(TRACES[form], edits), column=column, kind=kind)

    run()


def test_trace_of_scraps(folder, effort):
    @effort
    @given(st.lists(st.sampled_from([*WORDS, b"1", b"2.5", b"\n", b"\n3\n"]), max_size=30))
    def run(words):
        check_trace(folder / "t", b"".join(words))

    run()


def test_damaged_model_text(folder, effort):
    @effort
    @given(st.sampled_from([*((MODELS / name).read_text() for name in NAMES), JMT]), EDITS)
    def run(text, edits):
        check_model(folder / "m", damaged(text, edits))

    run()


def test_odd_values_in_a_model(folder, effort):
    @effort
    @given(st.sampled_from(NAMES), st.integers(0, 10**6), ODD_VALUES)
    def run(name, position, odd):
        model = tables(name)
        found = list(places(model))
        holder, key = found[position % len(found)]
        holder[key] = odd
        check_model(folder / "m.json", json.dumps(model).encode())

    run()


def test_odd_elements_in_a_jmt_model(folder, effort):
    from xml.etree.ElementTree import fromstring, tostring

    texts = ["", "0", "-1", "1e308", "1e-308", "null", "a", "in", "out", "Delay", "JobSink"]

    @effort
    @given(st.integers(0, 10**6), st.sampled_from([None, *texts]))
    def run(position, text):
        root = fromstring(JMT)
        pairs = [(parent, child) for parent in root.iter() for child in parent]
        parent, child = pairs[position % len(pairs)]
        if text is None:
            parent.remove(child)
        elif child.attrib:
            child.set(child.keys()[position % 7 % len(child.attrib)], text)
        else:
            child.text = text
        check_model(folder / "m.jsimg", tostring(root))

    run()
