"""Regenerate the tables of configuration.md from the schema: `python docs/make_reference.py`."""

from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel

from opmd.pipeline.config.parsing import alternatives, table_model
from opmd.pipeline.config.template import (
    default_text,
    fields_of,
    meaning_text,
    sections,
    summary_text,
    type_text,
)

_TOP = "### Top level"


def reference() -> str:
    """Markdown: a table for each section, and for each kind of table inside one."""
    lines: list[str] = []
    for section, model in sections():
        lines += _table(f"### `[{section}]`" if section else _TOP, model)
        for key, field in fields_of(model):
            for inner in _listed_models(field.annotation):
                lines += _table(f"#### `[[{section}.{key}]]`", inner)
    return "\n".join(lines)


def _table(heading: str, model: type[BaseModel]) -> list[str]:
    lines = [
        heading,
        "",
        summary_text(model),
        "",
        "| Key | Type | Default | Meaning |",
        "|---" * 4 + "|",
    ]
    for key, field in fields_of(model):
        default = "required" if field.is_required() else default_text(field)
        shown = default if default in (None, "required") else f"`{default}`"
        cells = (f"`{key}`", type_text(field.annotation), shown or "", meaning_text(field))
        lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return [*lines, ""]


def _listed_models(annotation: Any) -> list[type[BaseModel]]:
    items = (item for kind in alternatives(annotation) for item in get_args(kind))
    return [model for item in items if (model := table_model(item))]


if __name__ == "__main__":
    page = Path(__file__).with_name("configuration.md")
    prose = page.read_text(encoding="utf-8").partition(_TOP)[0]
    page.write_text(prose + reference(), encoding="utf-8", newline="\n")
