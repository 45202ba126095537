"""The base class and the field declaration of a table of settings."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from labkit._toml import check_keys


def setting(description: str, unit: str = "", **constraints: Any) -> Any:
    """A pydantic field with the description and unit that forms and reference pages show.

    Parameters
    ----------
    description : str
        What the key means.
    unit : str
        Its unit, such as `s`.
    **constraints
        For `pydantic.Field`, such as `default` and `gt`.

    Returns
    -------
    FieldInfo
        Assign it to an annotated name in a subclass of `Settings`.
    """
    return Field(description=description, json_schema_extra={"unit": unit}, **constraints)


class Settings(BaseModel):
    """A table of a TOML file: frozen, with finite numbers and no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        return check_keys(cls, table)
