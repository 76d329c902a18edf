"""The configuration's models as a commented file and as reference tables.

`python -m opmd.daemon.reference docs/configuration.md` renews the tables of that page.
"""

import inspect
import json
import re
import sys
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from ...drivers.discovery import suggest_sections
from .parsing import alternatives, table_model
from .schema import Config

_OPENING = """\
## A configuration for opmd. `opmd check FILE` validates it, and `opmd serve --config FILE` runs it.
## A line with one # shows a default, or else an example: remove the # to change it.
## Paths start from this file's folder.
"""
_TOP = "### Top level"
_KINDS = {bool: "true or false", int: "integer", float: "number", str: "text", Path: "path"}


def first_config(server: str | None = None) -> str:
    """A template for the hardware that is found, or else for the simulator."""
    return template(suggest_sections(server) or {"simulate": {"rig": Config().simulate.rig}})


def template(chosen: Mapping[str, Mapping[str, Any]]) -> str:
    """Every setting, commented out but for those in `chosen`, which is by section and key."""
    lines = [_OPENING]
    for section, model in _sections():
        if section:
            lines += ["", f"[{section}]", *_comment(_summary(model)), ""]
        for key, field in _keys(model):
            lines += _comment(_description(field))
            if key in chosen.get(section, {}):
                lines.append(f"{key} = {_toml(chosen[section][key], spread=True)}")
            elif (default := _default(field)) is not None:
                lines.append(f"#{key} = {default}")
            elif field.examples:
                lines.append(
                    f"#{key} = {_toml(field.examples[0])}  # an example: it has no default"
                )
            else:
                lines.append(f"#{key} = <{_kind(field.annotation)}>")
    return "\n".join(lines) + "\n"


def reference() -> str:
    """Markdown: a table for each section, and for each kind of table inside one."""
    lines: list[str] = []
    for section, model in _sections():
        lines += _table(f"### `[{section}]`" if section else _TOP, model)
        for key, field in _keys(model):
            for inner in _listed_models(field.annotation):
                lines += _table(f"#### `[[{section}.{key}]]`", inner)
    return "\n".join(lines)


def _table(heading: str, model: type[BaseModel]) -> list[str]:
    lines = [
        heading,
        "",
        _summary(model),
        "",
        "| Key | Type | Default | Meaning |",
        "|---" * 4 + "|",
    ]
    for key, field in _keys(model):
        default = "required" if field.is_required() else _default(field)
        shown = default if default in (None, "required") else f"`{default}`"
        cells = (f"`{key}`", _kind(field.annotation), shown or "", _description(field))
        lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return [*lines, ""]


def _sections() -> Iterator[tuple[str, type[BaseModel]]]:
    yield "", Config
    for name, field in Config.model_fields.items():
        if model := table_model(field.annotation):
            yield name, model


def _keys(model: type[BaseModel]) -> Iterator[tuple[str, FieldInfo]]:
    for key, field in model.model_fields.items():
        if model is not Config or not table_model(field.annotation):
            yield key, field


def _listed_models(annotation: Any) -> list[type[BaseModel]]:
    items = (item for kind in alternatives(annotation) for item in get_args(kind))
    return [model for item in items if (model := table_model(item))]


def _summary(model: type[BaseModel]) -> str:
    return " ".join((inspect.getdoc(model) or "").split())


def _description(field: FieldInfo) -> str:
    return " ".join((field.description or "").split())


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="## ", subsequent_indent="## ")


def _default(field: FieldInfo) -> str | None:
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    return None if value is None else _toml(to_jsonable_python(value, exclude_none=True))


def _kind(annotation: Any) -> str:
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
    """On one line, so that it can be commented out; `spread` gives each table of a list a line."""
    if isinstance(value, Mapping):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in value)
        pairs = ", ".join(f"{k} = {_toml(v)}" for k, v in zip(keys, value.values(), strict=True))
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        if spread and value and isinstance(value[0], Mapping):
            return "[\n" + "".join(f"    {_toml(item)},\n" for item in value) + "]"
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


if __name__ == "__main__":
    page = Path(sys.argv[1])
    prose = page.read_text(encoding="utf-8").partition(_TOP)[0]
    page.write_text(prose + reference(), encoding="utf-8", newline="\n")
