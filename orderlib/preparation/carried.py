"""Values that were carried forward before they came as arrays or frames."""

import numpy as np

from orderlib.cohort.warnings.filled import LEAST_FILLED, carried_shares
from orderlib.estimate.panel import Panel


def carried_states(panel: Panel) -> list[str]:
    """A warning for each state that has too many flat stretches. Actions and categories do by nature."""
    found = []
    for j, name in enumerate(panel.state_names):
        if name in panel.categories:
            continue
        known = ~np.isnan(panel.x[:, j])
        values = panel.x[known, j] * panel.scale[j] + panel.centre[j]
        values[np.abs(values) < 1e-9 * panel.scale[j]] = 0.0
        lengths = np.unique(panel.series[known], return_counts=True)[1]
        shares = carried_shares(values, lengths)
        # Among thousands of series, a few have a long run by chance.
        if (share := np.average(shares, weights=lengths)) >= LEAST_FILLED:
            seldom = f", and carry={name!r} if that is most of the time" if panel.p > 1 else ""
            found.append(
                f"{name} has flat stretches that look carried forward: {share:.0%} of its values, in "
                f"{np.count_nonzero(shares):,} of {len(lengths):,} series. Filled-in values fake memory. "
                f"Pass NaN where it was not measured{seldom}."
            )
    return found
