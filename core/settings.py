"""The base of every section of the configuration."""

from pydantic import BaseModel, ConfigDict, ValidationError


class Settings(BaseModel):
    """Frozen and strict about keys. A field's docstring is its line in the reference page."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )


def explain(error: ValidationError) -> str:
    """Put the first fault that pydantic found into words: the key, its value and the rule."""
    fault = error.errors()[0]
    key = ".".join(str(part)[:40] for part in fault["loc"])
    reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    if fault["type"].startswith("missing"):
        return f"{key} is missing. Give it a value."
    if not isinstance(fault["input"], dict):
        key += f" = {fault['input']!r:.60}"
    return f"{key}{': ' if key else ''}{reason}{'' if reason.endswith(('.', '?')) else '.'}"
