"""The base of every section of the configuration, and the wording of its validation errors."""

from abc import ABC, abstractmethod
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator


class UserInput(ABC):
    """Settings as a user wrote them, which are read leniently. A program's values are not."""

    @abstractmethod
    def normalize(self, model: type[BaseModel]) -> dict[str, Any]:
        """Return the values by the model's field names. A nested table stays a `UserInput`."""


class Settings(BaseModel):
    """A frozen table of settings, with no unknown keys.

    A field's docstring is its line in the reference page.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _normalize(cls, given: Any) -> Any:
        return given.normalize(cls) if isinstance(given, UserInput) else given


def explain(error: ValidationError) -> str:
    """Put the first fault that pydantic found into words: the key, its value and the rule."""
    fault = error.errors()[0]
    key = ".".join(str(part)[:40] for part in fault["loc"])
    reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    if fault["type"].startswith("missing"):
        return f"{key} is missing. Give it a value."
    if not isinstance(fault["input"], dict | UserInput):
        key += f" = {fault['input']!r:.60}"
    return f"{key}{': ' if key else ''}{reason}{'' if reason.endswith(('.', '?')) else '.'}"
