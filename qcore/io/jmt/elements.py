"""JMT's XML: parsing it safely, and reading and writing its parameters."""

import io
import math
import re
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement, indent, tostring

from qcore import _checks as check
from qcore.errors import ModelError, UnsupportedError
from qcore.network.graph import Graph

MAX_XML_DEPTH = 64
MAX_XML_ELEMENTS = 1_000_000
MAX_NODES_TIMES_CLASSES = 1_000_000
ONLY_CLASS = "Class1"
SCHEMA = "xsi:noNamespaceSchemaLocation"
NOT_XML = re.compile("[\0-\x1f\ufffe\uffff]")
_LISTED = 30
_JAVA_TYPES = {int: "Integer", float: "Double", str: "String"}


class UntranslatableError(ModelError, UnsupportedError):
    """A model that is valid in one tool, but has no counterpart in the other."""


def refuse(lead: str, problems: list[str]) -> None:
    if problems:
        more = [f"and {len(problems) - _LISTED} more"] if len(problems) > _LISTED else []
        raise UntranslatableError("\n  - ".join([lead, *problems[:_LISTED], *more]))


def parse(text: str) -> Element:
    """The root element. Entities and document types are refused, so nothing else is opened."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    # The text is already decoded, and editors change the encoding without its declaration.
    text = re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text)
    events = iterparse(io.StringIO(text), events=("start", "end"), forbid_dtd=True)
    depth = count = 0
    try:
        for event, element in events:
            depth += 1 if event == "start" else -1
            count += event == "start"
            if depth > MAX_XML_DEPTH:
                raise ModelError(f"the XML is nested more than {MAX_XML_DEPTH} deep")
            if count > MAX_XML_ELEMENTS:
                raise ModelError(f"the XML has more than {MAX_XML_ELEMENTS:,} elements")
            root = element
    except ParseError as error:
        raise ModelError(f"invalid XML: {error}") from None
    except DefusedXmlException:
        raise ModelError("the XML declares a document type or entities; JMT's never do") from None
    return root


def document(root: Element) -> str:
    root.set("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
    indent(root, "    ")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def check_names(graph: Graph) -> list[str]:
    """A problem for each name that XML cannot hold."""
    named = (("station", graph.names), ("class", graph.class_index))
    problem = "a control character in its name"
    return [f"{kind} {n!r}: {problem}" for kind, names in named for n in names if NOT_XML.search(n)]


def class_of(element: Element) -> str:
    """The Java class without its package, which varies between versions of JMT."""
    return (element.get("classPath") or element.get("className") or "").strip().rpartition(".")[2]


def parts(element: Element) -> list[Element]:
    return [child for child in element if child.tag in ("parameter", "subParameter")]


def texts(element: Element) -> list[str]:
    return [value.text or "" for value in element.iter("value")]


def to_number(text: str | None, name: str) -> float:
    try:
        value = float(text or "")
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ModelError(f"{name} must be a finite number, not {check.show(text or '')}")
    return value


def value_of(element: Element) -> Any:
    """A parameter's number, or its nested lists of numbers."""
    if inner := parts(element):
        return [value_of(part) for part in inner]
    return to_number(element.findtext("value"), element.get("name", "a parameter"))


def add(parent: Element, java_class: str, name: str, *, array: bool = False) -> Element:
    tag = "parameter" if parent.tag == "section" else "subParameter"
    flags = {"array": "true"} if array else {}
    return SubElement(parent, tag, {**flags, "classPath": java_class, "name": name})


def add_value(parent: Element, name: str, value: Any) -> None:
    """A number, a text, or nested lists of numbers."""
    if isinstance(value, list):
        array = add(parent, "java.lang.Object", name, array=True)
        for item in value:
            add_value(array, "vector" if isinstance(item, list) else "entry", item)
    else:
        java_type = "Long" if name == "r" and type(value) is int else _JAVA_TYPES[type(value)]
        SubElement(add(parent, f"java.lang.{java_type}", name), "value").text = str(value)
