"""A service's `application.wadl`, from which clients such as ObsPy learn its parameters. It is made from the routes."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from busserver.web.declaring import Operation
from busserver.web.schemas import TEXT, Schema

from .requests import ABBREVIATIONS

MEDIA_TYPE = "application/xml"
_NAMESPACES = {"xmlns": "http://wadl.dev.java.net/2009/02", "xmlns:xs": "http://www.w3.org/2001/XMLSchema"}
_TYPES = {"string": "xs:string", "number": "xs:double", "integer": "xs:int", "boolean": "xs:boolean"}
_REFUSALS = "204 400 401 403 404 413 503"


def wadl(base_url: str, methods: Mapping[str, Operation]) -> bytes:
    """`methods` are those that select, by the last part of their paths."""
    application = Element("application", _NAMESPACES)
    resources = SubElement(application, "resources", base=base_url)
    for name, operation in methods.items():
        resource = SubElement(resources, "resource", path=name)
        get = SubElement(resource, "method", name="GET", id=name)
        request = SubElement(get, "request")
        for parameter, schema in operation.query.items():
            if parameter not in ABBREVIATIONS:
                _add_parameter(request, parameter, schema)
        post = SubElement(resource, "method", name="POST", id=f"{name}POST")
        SubElement(SubElement(post, "request"), "representation", mediaType=TEXT)
        for method in (get, post):
            _add_response(method, "200", *operation.answers[200].bodies)
            _add_response(method, _REFUSALS, TEXT)
    for name, media_type in (("version", TEXT), ("application.wadl", MEDIA_TYPE)):
        _add_response(SubElement(SubElement(resources, "resource", path=name), "method", name="GET"), "200", media_type)
    indent(application)
    return bytes(tostring(application, "utf-8", xml_declaration=True)) + b"\n"


def _add_parameter(request: Element, name: str, schema: Schema) -> None:
    kind = "xs:dateTime" if schema.get("format") == "date-time" else _TYPES[schema["type"]]
    parameter = SubElement(request, "param", name=name, style="query", type=kind, required="false")
    if "default" in schema:
        parameter.set("default", str(schema["default"]).lower())
    SubElement(parameter, "doc", title=schema["description"])
    for value in schema.get("enum", ()):
        SubElement(parameter, "option", value=value)


def _add_response(method: Element, statuses: str, *media_types: str) -> None:
    response = SubElement(method, "response", status=statuses)
    for each in media_types:
        SubElement(response, "representation", mediaType=each)
