"""The estimator's settings. Each default is written here and nowhere else."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from orderlib.errors import InputError
from orderlib.regression.adjustments import ADJUSTMENTS, Adjustment

Method = Literal["debiased", "plugin"]
Learner = Literal["lightgbm", "forest"]

#: Settings that act on finished fits only.
DECISION_SETTINGS = frozenset({"tau", "eta", "ridge", "ridge_exponent", "tolerance"})


class EstimatorSettings(BaseModel):
    """What to fit and how to decide. Descriptions give the paper's symbols."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Method = Field(default="debiased", description="How Γ is estimated")
    learner: Learner = Field(default="lightgbm", description="The regressor of the plugin method")
    max_order: int = Field(default=6, ge=1, le=48, description="K, the largest order considered")
    reach: int = Field(default=5, ge=0, le=48, description="Q, further steps back searched for memory")
    directions: int | None = Field(default=None, ge=1, le=200, description="B, random directions")
    given: tuple[Adjustment, ...] | Literal["auto"] = Field(
        default="auto", description="Adjustments that the answer is conditional on"
    )
    splits: int = Field(default=5, ge=1, le=100, description="Patient splits that are pooled")
    seed: int = Field(default=0, ge=0, description="Seeds the splits and the directions")
    tau: float = Field(default=0.5, gt=0, lt=1, description="τ, the threshold on Ω")
    eta: float = Field(default=3.0, gt=0, le=20, description="η, the power of Π in Ω")
    ridge: Annotated[float, Field(gt=0)] | Literal["auto"] = Field(
        default="auto", description="The factor in the ridge c"
    )
    ridge_exponent: float = Field(default=1.0, gt=0, le=4, description="a, the ridge's rate")
    tolerance: float = Field(
        default=0.02, gt=0, lt=1, description="The share that a sufficient order may leave out"
    )

    @field_validator("given", mode="before")
    @classmethod
    def _adjustments(cls, value: Any) -> Any:
        if isinstance(value, str) and value == "auto":
            return value
        named = [value] if isinstance(value, str) else value
        if not isinstance(named, list | tuple | set) or any(name not in ADJUSTMENTS for name in named):
            raise ValueError(f'give "auto", or a list out of {", ".join(ADJUSTMENTS)}, which may be empty')
        return tuple(name for name in ADJUSTMENTS if name in named)

    @field_validator("ridge", mode="wrap")
    @classmethod
    def _ridge(cls, value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError('give "auto", or a number greater than 0') from None

    @property
    def longest_lag(self) -> int:
        """The longest lag that is searched."""
        return self.max_order + self.reach + 1

    def fit_settings(self) -> dict[str, object]:
        """The settings that one fit depends on: the key under which it may be reused."""
        return self.model_dump(include=set(EstimatorSettings.model_fields) - DECISION_SETTINGS)


Model = TypeVar("Model", bound=BaseModel)


def checked(model: type[Model], values: dict[str, Any]) -> Model:
    """Settings from a caller's arguments, or an InputError that names the first one at fault."""
    try:
        return model(**values)
    except ValidationError as error:
        fault = error.errors()[0]
        name = ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden":
            raise InputError(
                f"{name} is not a setting. Choose from: {', '.join(model.model_fields)}."
            ) from None
        cause = fault["msg"].removeprefix("Value error, ")
        raise InputError(
            f"{name} = {fault['input']!r} is not allowed. {cause[0].upper()}{cause[1:]}."
        ) from None
