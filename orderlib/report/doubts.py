"""Where the diagnostics disagree with an estimated order."""

import math

from orderlib.diagnostics.checks import Diagnostics
from orderlib.diagnostics.forecast import Forecast
from orderlib.phrases import counted, joined, percent

#: A check disagrees if history past the order removes this share of a squared error.
NOTABLE_SHARE = 0.05


def disagreements(order: int | None, diagnostics: Diagnostics) -> list[str]:
    """A warning from each check that finds notable memory past `order`."""
    if order is None:
        return []
    found = []
    late = [link for link in diagnostics.links if link.lag > order and link.share >= NOTABLE_SHARE]
    if late:
        link = late[0]
        part = "the spread of " if link.kind == "spread" else ""
        found.append(
            f"A separate check finds memory past order {order}: {link.source} at lag {link.lag} informs "
            f"{part}the next {link.target}, with a share of {percent(link.share)}."
        )
    better = [
        forecast.variable
        for forecast in diagnostics.forecasts
        if 1 - (1 - gain_beyond(forecast, order)) ** 2 >= NOTABLE_SHARE
    ]
    if better:
        found.append(
            f"A history longer than {counted(order, 'step')} still forecasts {joined(better)} better."
        )
    return found


def gain_beyond(forecast: Forecast, k: int) -> float:
    """The share of the error at k that a longer history removes; 0 where that is within noise."""
    error, se = forecast.error, forecast.se
    best = min(range(k - 1, len(error)), key=error.__getitem__)
    fall = error[k - 1] - error[best]
    # An error that is only rounding, as for a copy of an earlier value, has nothing left to lose.
    is_real = fall > 2 * math.hypot(se[k - 1], se[best]) and fall > 1e-3 * forecast.baseline
    return fall / error[k - 1] if is_real else 0.0
