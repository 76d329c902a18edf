"""From settings as people type them to validated models, with messages that name the key."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from ...core.errors import ConfigError, OpmdError, suggest
from ...core.settings import explain
from ...formats.tables.text import read_text

Table = dict[str, Any]
M = TypeVar("M", bound=BaseModel)

_LARGEST_BYTES = 4 * 1024**2
_REMEDIES = (
    (r"[“”‘’„]", 'Replace the curly quotes by straight ones (").'),
    (r'"[^"]*\\', "Put a Windows path in single quotes, or write it with forward slashes."),
    (r"=\s*-?\d+,\d", "Write a number with a decimal point, and a list in square brackets."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
    (r"=\s*[^\s\d\"'\[{+-]|=\s*[\d.]+:", "Put text in quotes."),
    (r"^[^=\[]*$", "Write `key = value`, or start a comment with #."),
)


class _Unknown(ConfigError):
    def __init__(self, key: str, fault: str, remedy: str) -> None:
        super().__init__(f"{fault} {remedy}")
        self.key, self.fault = key, fault


def read_toml(path: Path) -> Table:
    if not path.is_file():
        raise ConfigError(f"There is no configuration file {path}. `opmd init` writes one.")
    if path.stat().st_size > _LARGEST_BYTES:
        raise ConfigError(f"{path} is too large for a configuration. Give a TOML file.")
    try:
        text = read_text(path)
    except OpmdError as error:
        raise ConfigError(str(error)) from error
    lines = re.split(r"\r*\n|\r", text.replace("\xa0", " ").rstrip("\x1a\0"))
    try:
        return tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = lines[int(found[1]) - 1] if found else "\n".join(lines).strip().split("\n")[-1]
        remedies = (remedy for pattern, remedy in _REMEDIES if re.search(pattern, line))
        remedy = next(remedies, "Correct it; `opmd init` writes an example.")
        raise ConfigError(
            f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}. {remedy}"
        ) from error


def read_assignment(text: str) -> Table:
    """`a.b=c` as a nested table. A bare value stays text, for its model to convert."""
    key, equals, text_value = (part.strip() for part in text.partition("="))
    if not key or not equals:
        raise ConfigError(f"--set {text!r} gives no value. Write it as filter.lowpass_hz=100.")
    value: Any = text_value
    if text_value.startswith(("[", "{", '"', "'")):
        try:
            value = tomllib.loads(f"value = {text_value}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            value = text_value.strip("[]")
    for name in reversed(key.split(".")):
        value = {name: value}
    return value


def merge(base: Table, over: Mapping[str, Any]) -> Table:
    merged = dict(base)
    for key, value in over.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = merge(base[key], value) if both else value
    return merged


def tidy(table: Table, model: type[BaseModel], folder: Path | None, where: str = "") -> Table:
    """Spell keys and choices as the model does, and make paths absolute from `folder`.

    Without a folder, a path is an error.
    """
    known = {_folded(name): name for name in model.model_fields}
    tidied: Table = {}
    for key, value in table.items():
        key = str(key)[:80]
        if (name := known.get(_folded(key))) is None:
            raise _Unknown(key, f"There is no setting {where + key!r}.", _offer(key, model, where))
        if name in tidied:
            raise ConfigError(f"{where}{name} is given twice. Remove one.")
        annotation = model.model_fields[name].annotation
        try:
            tidied[name] = _tidy_value(value, annotation, folder, where + name)
        except _Unknown as unknown:
            if not where and unknown.key in model.model_fields:
                remedy = f"Put {unknown.key} above the first section."
                raise ConfigError(f"{unknown.fault} {remedy}") from None
            raise
    return tidied


def validate(table: Table, model: type[M]) -> M:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        raise ConfigError(explain(error)) from error


def alternatives(annotation: Any) -> Iterator[Any]:
    """The types that an annotation allows, without their constraints."""
    if get_origin(annotation) is Annotated:
        yield from alternatives(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        for member in get_args(annotation):
            yield from alternatives(member)
    else:
        yield annotation


def table_model(annotation: Any) -> type[BaseModel] | None:
    """The model of a setting that is a table."""
    kinds = (kind for kind in alternatives(annotation) if isinstance(kind, type))
    return next((kind for kind in kinds if issubclass(kind, BaseModel)), None)


def _tidy_value(value: Any, annotation: Any, folder: Path | None, key: str) -> Any:
    kinds = list(alternatives(annotation))
    if isinstance(value, str):
        value = value.strip()
        choices = [c for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
        for choice in choices:
            if _folded(str(choice)) == _folded(value):
                return choice
        if value.lower() in ("", "none"):
            if any(Ellipsis in get_args(kind) for kind in kinds):
                return []
            if NoneType in kinds:
                return None
        if Path in kinds:
            return _path(value, folder, key)
    if Path in kinds and value is not None:
        raise ConfigError(f"{key} is a path. Give it as text, in quotes.")
    if isinstance(value, bool) and bool not in kinds and {int, float} & {*kinds}:
        raise ConfigError(f"{key} is a number, not true or false. Give a number.")
    if model := table_model(annotation):
        if isinstance(value, dict):
            return tidy(value, model, folder, f"{key}.")
        # In a list, a model may take a bare number as a short form.
        if key.rpartition(".")[2].isdigit():
            return _number(value)
        if len({*kinds} - {NoneType}) == 1:
            example = next(iter(model.model_fields), "")
            raise ConfigError(f"{key} is a section. Set one of its keys, such as {key}.{example}.")
    for kind in kinds:
        inner = get_args(kind)
        if get_origin(kind) is dict and isinstance(value, dict):
            return {k: _tidy_value(v, inner[1], folder, f"{key}.{k}") for k, v in value.items()}
        alone = len({*kinds} - {NoneType}) == 1
        if get_origin(kind) in (tuple, list) and (alone or isinstance(value, list)):
            return _tidy_list(value, inner, folder, key)
    return value


def _tidy_list(value: Any, inner: tuple[Any, ...], folder: Path | None, key: str) -> list[Any]:
    if isinstance(value, str):
        value = [item for item in value.split(",") if item.strip()]
    items = value if isinstance(value, list) else [value]
    uniform = len(inner) == 1 or inner[-1] is Ellipsis
    if not uniform and len(items) != len(inner):
        raise ConfigError(f"{key} has {len(items)} values. Give {len(inner)}, in square brackets.")
    return [
        _tidy_value(item, inner[0 if uniform else at], folder, f"{key}.{at}")
        for at, item in enumerate(items)
    ]


def _number(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _path(text: str, folder: Path | None, key: str) -> Path:
    if folder is None:
        raise ConfigError(f"A request cannot name a path. Set {key} where the daemon is started.")
    if not text.isprintable():
        raise ConfigError(
            f"{key} = {text!r} holds a control character. In double quotes a backslash starts an "
            "escape, so put a Windows path in single quotes."
        )
    try:
        return (folder / Path(text).expanduser()).absolute()
    except RuntimeError as error:
        raise ConfigError(f"{key} = {text!r} names no user's home. Give the whole path.") from error


def _folded(word: str) -> str:
    return word.strip().casefold().replace("-", "_")


def _offer(key: str, model: type[BaseModel], where: str) -> str:
    homes = [
        f"{where}{name}.{key}"
        for name, field in model.model_fields.items()
        if (section := table_model(field.annotation)) and key in section.model_fields
    ]
    if homes:
        return f"Did you mean {' or '.join(map(repr, homes[:3]))}?"
    return suggest(where + key, [where + name for name in model.model_fields])
