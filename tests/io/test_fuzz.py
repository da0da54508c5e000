"""Whatever is in a file, a reader gives a valid result or a ModelError."""

import io
import json
import warnings
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from tests.io import jmt_models as jmt
from tests.io.test_model_files import MODELS, NAMES, tables
from tests.io.test_trace_faults import TO_THE_MILLISECOND, TO_THE_SECOND
from tests.io.test_trace_formats import FILES, zipped
from tests.io.test_trace_tables import FILES as TABLES
from tests.io.test_trace_tools import COUNTED
from tests.io.test_trace_tools import FILES as TOOLS

TRACES = FILES | {"access log": '::1 - - [05/Mar/2024:10:00:03 +0100] "GET /" 200 5\n' * 40}
TRACES |= TABLES | TO_THE_SECOND | TO_THE_MILLISECOND
COLUMNS = st.sampled_from([None, None, 1, 2, 3])
OPTIONS = st.fixed_dictionaries(
    {"column": COLUMNS, "kind": st.sampled_from([None, "gaps", "timestamps", "counts", "rates"])},
    optional={
        "since": COLUMNS,
        "where": st.dictionaries(st.integers(1, 4), st.sampled_from(["*", "GET", 1]), max_size=1),
        "ties": st.just("batches"),
    },
)
WORDS = [
    *(bytes([letter]) for letter in b"\0\xff\r\n\t \"',;.#-[]{}<>=09e"),
    *(b"nan", b"inf", b"1e999", b"1e308", b"1e-320", b"9" * 30, b"null", b"-1", b"\xef\xbb\xbf"),
    *(b"\xff\xff\xff\x7f", b"2024-02-30", b"24:61:00", b" CEST", b"Feb 30", "²٣".encode()),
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
    @given(st.sampled_from(list(TRACES)), EDITS, st.just({}) | OPTIONS)
    def run(form, edits, options):
        check_trace(folder / "t", damaged(TRACES[form], edits), **options)

    run()


def test_damaged_output_of_tools(folder, effort):
    cases = TOOLS | COUNTED

    @effort
    @given(st.sampled_from(list(cases)), EDITS, st.none() | OPTIONS)
    def run(tool, edits, options):
        content, own = cases[tool][:2]
        check_trace(folder / "t", damaged(content, edits), **(options or own))

    run()


@pytest.mark.filterwarnings("ignore::UserWarning")  # openpyxl's
def test_damaged_part_of_a_workbook(folder, effort):
    with zipfile.ZipFile(io.BytesIO(TABLES["xlsx with titles"])) as book:
        parts = {name: book.read(name) for name in book.namelist()}

    @effort
    @given(st.sampled_from(list(parts)), EDITS)
    def run(name, edits):
        check_trace(folder / "t", zipped(parts | {name: damaged(parts[name], edits)}))

    run()


def test_odd_json(folder, effort):
    keys = st.sampled_from(["key", "value", "columns", "data", "ts", "0", "1", "2"])
    values = st.recursive(
        st.sampled_from([None, True, 0, 1.5, 1e308, 1_700_000_000, 1_700_000_009, "ts", "1:00:00"]),
        lambda inner: st.lists(inner, max_size=4) | st.dictionaries(keys, inner, max_size=3),
    )

    @effort
    @given(st.lists(values, min_size=1, max_size=3), st.just({}) | OPTIONS)
    def run(documents, options):
        check_trace(folder / "t", "\n".join(map(json.dumps, documents)).encode(), **options)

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
