"""Records each variable's forecast errors and the past values that predict it, for result.json."""

from dataclasses import asdict

import numpy as np

from orderlib.panel.build import Panel
from orderlib.saved import Saved
from orderlib.shares.left_out import Shares
from orderlib.shares.remembered import Kind


class Link(Saved):
    """A significant dependence on a past value. Lag 1 is the step just before the target."""

    source: str
    lag: int
    target: str
    kind: Kind
    share: float
    noise: float


class Forecast(Saved):
    """Root mean squared errors of one state variable's next value, in its own unit."""

    variable: str
    baseline: float  #: with no history
    error: tuple[float | None, ...]  #: with k = 1…K steps


class Diagnostics(Saved):
    """Summaries over many steps; nothing here is a patient's reading."""

    states: tuple[str, ...]
    actions: tuple[str, ...]
    context: tuple[str, ...]
    windows: int = 0  #: the most steps behind any figure; 0 where there were too few
    by_patient: bool = True  #: whether intervals are over patients, or else over pieces of time
    own_baselines: bool = False  #: whether the forecasts know each patient's own level
    forecasts: tuple[Forecast, ...] = ()
    links: tuple[Link, ...] = ()

    @classmethod
    def of(cls, shares: Shares, panel: Panel, own_baselines: bool) -> "Diagnostics":
        forecasts = [
            Forecast(variable=name, baseline=baseline, error=with_nulls(error))
            for name, baseline, error in zip(shares.states, shares.baseline, shares.error.T, strict=True)
            if np.isfinite(baseline) and np.isfinite(error).any()
        ]
        return cls(
            states=panel.state_names,
            actions=panel.action_names,
            context=panel.context_names,
            windows=shares.rows,
            by_patient=shares.by_patient,
            own_baselines=own_baselines,
            forecasts=forecasts,
            links=[Link(**asdict(each)) for each in shares.remembered],
        )


def with_nulls(values: np.ndarray) -> list:
    """Nested lists with None for what is unknown, since JSON has no NaN."""
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
