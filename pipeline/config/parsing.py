"""Parsing of settings as people write them: in a TOML file, in `--set`, or as options.

pydantic walks the models. At each one, the before-validator of `Settings` lets `_Section` merge the
layers and undo the leniencies: any letter case, `none`, `a,b` for a list, and relative paths.
"""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, Field, ValidationError

from ...core.errors import ConfigError, OpmdError, suggest
from ...core.settings import Settings, UserInput, explain
from ...drivers.replay import ReplaySettings
from ...formats.recording import ReadOptions
from ...formats.tables.text import read_text

Table = dict[str, Any]
S = TypeVar("S", bound=Settings)

_MAX_FILE_BYTES = 4 * 1024**2
# Mistakes that are hard to see in the line itself, as (pattern, remedy).
_REMEDIES = (
    (r"[“”‘’„]", 'Replace the curly quotes by straight ones (").'),
    (r'"[^"]*\\', "Put a Windows path in single quotes, or write it with forward slashes."),
    (r"=\s*-?\d+,\d", "Write a number with a decimal point, and a list in square brackets."),
)
_SYNTAX = "Write `key = value` or a # comment. Put text in quotes, and true or false in lower case."


@dataclass(frozen=True)
class Layer:
    """One source of settings: a nested table, as it was written."""

    table: Mapping[str, Any]
    folder: Path | None = Path()
    """Where a relative path starts. With None, a path is refused."""
    file: Path | None = None
    """The file to name in an error."""


def parse(model: type[S], *layers: Layer) -> S:
    """Validate the layers as one table, in which each overrides those before it."""
    return validate(_Section(layers, "", model), model)


def validate(table: Table | UserInput, model: type[S]) -> S:
    """Validate a table, and raise a `ConfigError` that names the first wrong key."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        raise ConfigError(explain(error)) from error


def read_toml(path: Path) -> Layer:
    """Read a configuration file, in any encoding and line ends that an editor may give it."""
    if not path.is_file():
        raise ConfigError(f"There is no configuration file {path}. `opmd init` writes one.")
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise ConfigError(f"{path} is too large for a configuration. Give a TOML file.")
    try:
        text = read_text(path)
    except OpmdError as error:
        raise ConfigError(str(error)) from error
    lines = re.split(r"\r*\n|\r", text.replace("\xa0", " ").rstrip("\x1a\0"))
    try:
        return Layer(tomllib.loads("\n".join(lines)), path.parent, path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = lines[int(found[1]) - 1] if found else "\n".join(lines).strip().split("\n")[-1]
        remedy = next((advice for sign, advice in _REMEDIES if re.search(sign, line)), _SYNTAX)
        raise ConfigError(
            f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}. {remedy}"
        ) from error


def read_assignment(text: str) -> Layer:
    """Read `a.b=c` as a nested table. A bare value stays text, for its model to convert."""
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
    return Layer(value)


def from_options(options: Mapping[str, Any]) -> Layer:
    """Nested command-line options, without those that are None because they were not given."""

    def given(table: Mapping[str, Any]) -> Table:
        nested = {k: (given(v) or None) if isinstance(v, dict) else v for k, v in table.items()}
        return {k: str(v) if isinstance(v, Path) else v for k, v in nested.items() if v is not None}

    return Layer(given(options))


class _ReplayOnly(Settings):
    """The one section of the configuration that says how to read a file."""

    replay: ReplaySettings = Field(default_factory=ReplaySettings)


def read_options(sets: Iterable[str] | None, **flags: Any) -> ReadOptions:
    """How to read a file that the command line names: from `--set replay.*`, then from flags.

    The [replay] section of a configuration file is left out: it describes another recording.
    """
    layers = [s for s in map(read_assignment, sets or ()) if "replay" in map(_fold, s.table)]
    try:
        return parse(_ReplayOnly, *layers, from_options({"replay": flags})).replay.read_options()
    except ConfigError as error:
        key, _, fault = str(error).removeprefix("replay.").partition(" = ")
        if flags.get(key) is None:
            raise
        raise ConfigError(f"--{key.replace('_', '-')} {fault}") from error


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


@dataclass(frozen=True)
class _Section(UserInput):
    """What each layer says of one model."""

    layers: tuple[Layer, ...]
    prefix: str
    """Of its dotted keys, such as "filter."."""
    root: type[BaseModel]

    def __repr__(self) -> str:
        return repr(self.layers[-1].table)

    def normalize(self, model: type[BaseModel]) -> Table:
        merged: Table = {}
        for layer in self.layers:
            try:
                values = self._values(layer, model)
            except ConfigError as error:
                raise ConfigError(f"{layer.file}: {error}" if layer.file else error) from None
            for name, value in values.items():
                earlier = merged.get(name)
                if isinstance(earlier, _Section):
                    value = replace(value, layers=earlier.layers + value.layers)
                elif isinstance(earlier, dict) and isinstance(value, dict):
                    value = earlier | value
                merged[name] = value
        return merged

    def _values(self, layer: Layer, model: type[BaseModel]) -> Table:
        values: Table = {}
        for written, value in layer.table.items():
            name = _fold(str(written))
            key = self.prefix + name
            if name not in model.model_fields:
                raise ConfigError(self._unknown(str(written)[:80], model))
            if name in values:
                raise ConfigError(f"{key} is given twice. Remove one.")
            annotation = model.model_fields[name].annotation
            if (section := table_model(annotation)) and not isinstance(value, dict):
                example = f"{key}.{next(iter(section.model_fields))}"
                raise ConfigError(f"{key} is a section. Set one of its keys, such as {example}.")
            values[name] = self._value(value, annotation, key, layer)
        return values

    def _value(self, value: Any, annotation: Any, key: str, layer: Layer) -> Any:
        """One value in the form that pydantic expects, which then converts and checks it."""
        kinds = list(alternatives(annotation))
        origin, arguments = get_origin(kinds[0]), get_args(kinds[0])
        if isinstance(value, str):
            value = value.strip()
            if origin is Literal:
                value = {_fold(str(choice)): choice for choice in arguments}.get(
                    _fold(value), value
                )
            if _fold(str(value)) in ("", "none") and (... in arguments or NoneType in kinds):
                value = [] if ... in arguments else None
        if value is None:
            return None
        if Path in kinds:
            return _path(value, layer.folder, key)
        if isinstance(value, bool) and {int, float} & {*kinds}:
            raise ConfigError(f"{key} is a number, not true or false. Give a number.")
        if isinstance(value, dict) and table_model(annotation):
            return _Section((replace(layer, table=value),), f"{key}.", self.root)
        if isinstance(value, dict) and origin is dict:
            return {k: self._value(v, arguments[1], f"{key}.{k}", layer) for k, v in value.items()}
        if origin is tuple:
            items = _items(value, None if ... in arguments else len(arguments), key)
            # Every tuple in the settings has items of one type.
            return [self._value(v, arguments[0], f"{key}.{i}", layer) for i, v in enumerate(items)]
        return value

    def _unknown(self, name: str, model: type[BaseModel]) -> str:
        """The message for a key that the model lacks, with where it may belong."""
        homes = [
            repr(f"{self.prefix}{section}.{name}")
            for section, field in model.model_fields.items()
            if (inner := table_model(field.annotation)) and name in inner.model_fields
        ]
        if name in self.root.model_fields:
            remedy = f"Put {name} above the first section."
        elif homes:
            remedy = f"Did you mean {' or '.join(homes[:3])}?"
        else:
            remedy = suggest(self.prefix + name, [self.prefix + key for key in model.model_fields])
        return f"There is no setting {self.prefix + name!r}. {remedy}"


def _items(value: Any, length: int | None, key: str) -> list[Any]:
    """A list, from a list, from text with commas, or from a single item."""
    if isinstance(value, str):
        value = [item for item in value.split(",") if item.strip()]
    items = value if isinstance(value, list) else [value]
    if length not in (None, len(items)):
        raise ConfigError(f"{key} has {len(items)} values. Give {length}, in square brackets.")
    return items


def _path(text: Any, folder: Path | None, key: str) -> Path:
    if folder is None:
        raise ConfigError(f"A request cannot name a path. Set {key} where the daemon is started.")
    if isinstance(text, Path):
        return text
    if not isinstance(text, str):
        raise ConfigError(f"{key} is a path. Give it as text, in quotes.")
    if not text.isprintable():
        raise ConfigError(
            f"{key} = {text!r} holds a control character. In double quotes a backslash starts an "
            "escape, so put a Windows path in single quotes."
        )
    try:
        return (folder / Path(text).expanduser()).absolute()
    except RuntimeError as error:
        raise ConfigError(f"{key} = {text!r} names no user's home. Give the whole path.") from error


def _fold(word: str) -> str:
    return word.strip().casefold().replace("-", "_")
