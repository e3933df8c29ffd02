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

    method: Method = Field(
        default="debiased",
        description='The estimator. `"debiased"` tests each order on held-out patients, and `"plugin"` is '
        "the paper's formula.",
    )
    learner: Learner = Field(default="lightgbm", description='The regression model of the `"plugin"` method.')
    max_order: int = Field(default=6, ge=1, le=48, description="The largest order that is considered, K.")
    reach: int = Field(
        default=5, ge=0, le=48, description="How many further steps into the past are searched for memory, Q."
    )
    directions: int | None = Field(
        default=None,
        ge=1,
        le=200,
        description='The number of random directions, B. For `"plugin"`, the default is the fourth root '
        'of the usable steps. `"debiased"` tests each state and adds this many: by default 1, '
        "or none with a single state.",
    )
    given: tuple[Adjustment, ...] | Literal["auto"] = Field(
        default="auto",
        description='The adjustments that the answer is conditional on. `"auto"` chooses them from the '
        "data, a list fixes them, and `[]` allows none. Hour and weekday need clock times, "
        "duration needs a category or a state with up to 8 values, and spacing needs "
        "irregular visits.",
    )
    splits: int = Field(
        default=5,
        ge=1,
        le=100,
        description="How many random splits of the patients are fitted. They are pooled by the median.",
    )
    seed: int = Field(
        default=0,
        ge=0,
        description="Seeds the splits, the folds, the directions and the sample of a large cohort.",
    )
    tau: float = Field(
        default=0.5,
        gt=0,
        lt=1,
        description="The threshold τ below which Ω marks the order. Changing it refits nothing.",
    )
    eta: float = Field(
        default=3.0, gt=0, le=20, description="The power η of Π in Ω. Changing it refits nothing."
    )
    ridge: Annotated[float, Field(gt=0)] | Literal["auto"] = Field(
        default="auto",
        description='The factor in the ridge of Ω. A number gives the published rule. `"auto"` starts '
        "from the paper's 0.1 and lowers it where memory is seen to end, so that the order is "
        "that end. Changing it refits nothing.",
    )
    ridge_exponent: float = Field(
        default=1.0, gt=0, le=4, description="The rate a at which the ridge shrinks with the sample size."
    )
    tolerance: float = Field(
        default=0.02,
        gt=0,
        lt=1,
        description="The largest share of any state's squared forecast error that the recommended history "
        "may leave out. Changing it refits nothing.",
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
