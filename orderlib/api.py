"""The library's entry point."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from orderlib.errors import InputError, OrderWarning
from orderlib.estimate.inputs.frames import split_frame
from orderlib.estimate.inputs.shifts import Shift
from orderlib.estimate.panel import build_panel
from orderlib.estimate.result import OrderResult
from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings, Method, checked
from orderlib.preparation.carried import carried_states
from orderlib.preparation.late_actions import late_actions

_DEFAULT = EstimatorSettings()


def estimate_order(
    states: Any,
    actions: Any = None,
    method: Method = _DEFAULT.method,
    max_order: int = _DEFAULT.max_order,
    seed: int = _DEFAULT.seed,
    *,
    splits: int = 1,
    n_jobs: int = 1,
    context: Any = None,
    categories: Any = None,
    carry: Any = None,
    shift: Shift = None,
    data: Any = None,
    patient: str | None = None,
    time: str | None = None,
    **settings: Any,
) -> OrderResult:
    """Estimate how many past steps the next state depends on.

    Args:
        states: An array (N, T, p), or a list with an array (T_j, p) or a data frame per patient.
            A NaN is a hole in that cell; a row without any state is a gap, which no window crosses.
            A column of text, here or in `actions` or `context`, is a category.
        actions: An array (N, T), a list of (T_j,) or (T_j, d), or None. Row t is the action taken in state t.
        method: "debiased", or "plugin" for the paper's formula.
        max_order: K, the largest order considered.
        seed: Seeds the patient splits and the random directions.
        splits: How many patient splits are pooled.
        n_jobs: Threads; -1 for one per core. The numbers do not depend on it.
        context: Outside variables to condition on, such as the hour of day, shaped like `states`.
        categories: Variables whose codes have no order: names, or positions of state columns.
        carry: Seldom measured variables, named likewise, to carry forward as context with their age.
        shift: Steps by which to move the actions later, or a dict of them by name. 1 mends a table whose
            row t holds the action of step t + 1.
        data: One pandas or polars frame of all patients. `states`, `actions` and `context` then name columns.
        patient: The column of `data` that tells patients apart.
        time: The column of `data` that orders the rows; a skipped step is then a gap. Dates and times
            let `given` find the hour and the weekday.
        settings: `given`, `tau`, `eta`, `ridge`, `ridge_exponent`, `reach`, `directions` or `learner`.

    Returns:
        The result, whose `order` is None where memory outlasts `max_order`. Each of its `warnings` is also
        issued as an OrderWarning.

    Raises:
        InputError: The data or a setting cannot be used. The message says why.
    """
    chosen = checked(
        EstimatorSettings,
        {"method": method, "max_order": max_order, "seed": seed, "splits": splits, **settings},
    )
    if not isinstance(n_jobs, int) or n_jobs == 0 or n_jobs < -1:
        raise InputError(
            f"n_jobs = {n_jobs!r} is not allowed. Give a number of threads, or -1 for one per core."
        )
    clock = None
    if data is not None:
        patients = split_frame(data, (states, actions, context), patient, time)
        (states, actions, context), clock = patients.roles, patients.clock
    elif patient is not None or time is not None:
        raise InputError("patient and time name columns of data. Pass the frame as data=.")
    panel = build_panel(
        states, actions, context, categories=categories, carry=carry, clock=clock, shift=shift
    )
    result = estimate(panel, chosen, threads=(os.cpu_count() or 1) if n_jobs == -1 else n_jobs)

    def remedy(action: str) -> str:
        moved = dict(shift) if isinstance(shift, Mapping) else dict.fromkeys(panel.action_names, shift or 0)
        moved[action] = moved.get(action, 0) + 1
        return f"pass shift={ {name: int(steps) for name, steps in moved.items() if steps} }"

    late = late_actions(result.shares.remembered, panel.action_names, remedy)
    result = result.remarked(warnings=[*carried_states(panel), *late])
    for text in panel.notes + result.warnings:
        warnings.warn(text, OrderWarning, stacklevel=2)
    return result
