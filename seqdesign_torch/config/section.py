"""The base of the config's tables, and its errors in the user's words."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ..errors import UserError, suggest

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]

_EXPECTED = {
    "dict_type": "should be a table",
    "model_type": "should be a table",
    "list_type": "should be a list in square brackets",
    "int_type": "should be a whole number",
    "float_type": "should be a number",
    "string_type": "should be text in quotes",
    "bool_type": "should be true or false",
    "string_pattern_mismatch": "should not hold a null character",
}


class BadKey(ValueError):
    """A complaint about one key of the table that is being checked."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def check_choice(key: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise BadKey(key, f"{value!r} is unknown. {suggest(value, choices)}")


class Section(BaseModel):
    """A table with known keys. Strict, so that `true` is never taken for 1."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise BadKey(key, f"unknown key. {cls._hint(key)}")
        return data

    @classmethod
    def _hint(cls, key: str) -> str:
        return suggest(key, cls.model_fields)

    def given(self, *without: str) -> dict[str, Any]:
        """The keys that the file sets, so that the library's defaults hold for the others."""
        return {key: value for key, value in self if key in self.model_fields_set - {*without}}

    def allow_only(self, keys: Collection[str], owner: str) -> None:
        for key in self.given(*keys):
            raise BadKey(key, f"does not apply to {owner}, which takes: {', '.join(keys)}.")


S = TypeVar("S", bound=Section)


def validate(section: type[S], data: Any, where: Path | str) -> S:
    try:
        return section.model_validate(data)
    except ValidationError as error:
        lines = [f"{where}: {_describe(problem)}" for problem in error.errors()[:10]]
        raise UserError("\n".join(lines)) from None


def _describe(problem: Any) -> str:
    # Names in angle brackets label the branches of a union; they are not in the file.
    path = [part for part in problem["loc"] if not str(part).startswith(("<", "[key]"))]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, BadKey):
        path.append(cause.key)
    if cause is not None:
        message = str(cause)
    elif problem["type"] == "missing":
        message = "is missing; add it."
    else:
        expected = _EXPECTED.get(problem["type"]) or problem["msg"].split(" ", 1)[-1]
        shown = (
            "" if problem["type"] in ("too_short", "too_long") else f", not {problem['input']!r}"
        )
        message = f"{expected.replace(' after validation', '')}{shown:.80}."
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    return f"{key.removeprefix('.')}: {message}" if key else message
