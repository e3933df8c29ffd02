"""The base of every model that is written to result.json."""

from pydantic import BaseModel, ConfigDict


class Saved(BaseModel):
    """A part of result.json. Keys that a later version adds are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)
