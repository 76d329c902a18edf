"""The commented configuration file that `opmd init` writes, generated from the schema.

docs/make_reference.py describes the same fields, with the same functions, for the manual.
"""

import inspect
import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from ...drivers.discovery import suggest_sections
from .parsing import alternatives, table_model, validate
from .schema import Config

_OPENING = """\
## A configuration for opmd. `opmd check FILE` validates it, and `opmd serve --config FILE` runs it.
## A line with one # shows a default, or else an example: remove the # to change it.
## Paths start from this file's folder.
"""
_KINDS = {bool: "true or false", int: "integer", float: "number", str: "text", Path: "path"}


def first_config(server: str | None = None) -> str:
    """A template for the hardware that is found, or else for the simulator."""
    return template(suggest_sections(server) or {"simulate": {"rig": Config().simulate.rig}})


def network_config(source: str, host: str | None) -> str:
    """A template for a source on the network, which is not asked anything."""
    chosen = {"host": host} if host else {}
    validate({source: chosen}, Config)
    return template({"": {"source": source}, source: chosen})


def template(chosen: Mapping[str, Mapping[str, Any]]) -> str:
    """Every setting, commented out but for those in `chosen`, which is by section and key."""
    lines = [_OPENING]
    for section, model in sections():
        if section:
            lines += ["", f"[{section}]", *_comment(summary_text(model)), ""]
        for key, field in fields_of(model):
            lines += _comment(meaning_text(field))
            if key in chosen.get(section, {}):
                lines.append(f"{key} = {_toml(chosen[section][key], spread=True)}")
            elif (default := default_text(field)) is not None:
                lines.append(f"#{key} = {default}")
            elif field.examples:
                lines.append(
                    f"#{key} = {_toml(field.examples[0])}  # an example: it has no default"
                )
            else:
                lines.append(f"#{key} = <{type_text(field.annotation)}>")
    return "\n".join(lines) + "\n"


def sections() -> Iterator[tuple[str, type[BaseModel]]]:
    """The name and model of each section. The top level comes first, with no name."""
    yield "", Config
    for name, field in Config.model_fields.items():
        if model := table_model(field.annotation):
            yield name, model


def fields_of(model: type[BaseModel]) -> Iterator[tuple[str, FieldInfo]]:
    """The settings of one section."""
    for key, field in model.model_fields.items():
        if model is not Config or not table_model(field.annotation):
            yield key, field


def summary_text(model: type[BaseModel]) -> str:
    return " ".join((inspect.getdoc(model) or "").split())


def meaning_text(field: FieldInfo) -> str:
    return " ".join((field.description or "").split())


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="## ", subsequent_indent="## ")


def default_text(field: FieldInfo) -> str | None:
    """The default as TOML, or None if there is none."""
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    return None if value is None else _toml(to_jsonable_python(value, exclude_none=True))


def type_text(annotation: Any) -> str:
    """A setting's type in words, or its choices."""
    words = []
    for kind in alternatives(annotation):
        if get_origin(kind) is Literal:
            words += map(_toml, get_args(kind))
        elif get_origin(kind) in (tuple, list):
            words.append("list")
        elif get_origin(kind) is dict or table_model(kind):
            words.append("table")
        elif kind in _KINDS:
            words.append(_KINDS[kind])
    return ", ".join(words)


def _toml(value: Any, spread: bool = False) -> str:
    """TOML on one line, so that it can be commented out. `spread` gives each table a line."""
    if isinstance(value, Mapping):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in value)
        pairs = ", ".join(f"{k} = {_toml(v)}" for k, v in zip(keys, value.values(), strict=True))
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        if spread and value and isinstance(value[0], Mapping):
            return "[\n" + "".join(f"    {_toml(item)},\n" for item in value) + "]"
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
