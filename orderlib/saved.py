"""The bases of the models that are written to result.json."""

from pydantic import BaseModel, ConfigDict


class Saved(BaseModel):
    """A part of result.json. Keys that a later version adds are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Section(Saved):
    """What an analysis adds to the record. The report shows it with the template that is named as its key."""

    def summary(self) -> str:
        """Its text on the terminal and in the description of the MLflow run."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float | tuple[float | None, ...] | None]:
        """Its metrics in MLflow. A tuple is a curve over k, and None is left out."""
        return {}
