"""Small real runs for the report's tests: simulated data through the estimator."""

from functools import cache

import numpy as np

from orderlib.cohort.counts import CohortSummary, PatientSummary, VariableSummary
from orderlib.estimate.search import estimate
from orderlib.panel.build import build_panel
from orderlib.record.run import build_record
from orderlib.settings import Settings
from orderlib.simulate.models import simulate

QUICK = {"max_order": 4, "reach": 2, "splits": 2}


def summary_of(panel, **changes):
    roles = {"state": panel.state_names, "action": panel.action_names}
    values = {
        "format": "arrays",
        "step": "1h",
        "simulated": True,
        "variables": [VariableSummary(name=name, role=role) for role in roles for name in roles[role]],
        "patients": [
            PatientSummary(id=f"p{number}", steps=steps, usable_steps=steps, gaps=0)
            for number, steps in enumerate(np.bincount(panel.patient).tolist())
        ],
    }
    return CohortSummary(**values | changes)


def run_panel(panel, name="trial", cohort=None, rivals=(), **settings):
    """The estimate and its record."""
    settings = Settings(**QUICK | settings)
    result = estimate(panel, settings)
    record = build_record(
        result,
        name=name,
        cohort=cohort or summary_of(panel),
        settings=settings,
        data_digest=panel.digest(),
        panel=panel,
        rivals=rivals,
    )
    return result, record


def model_panel(model, patients=None, steps=None, seed=0):
    drawn = simulate(model, patients, steps, seed)
    return build_panel(drawn.states, drawn.actions, drawn.context)


@cache
def run_model(model, **settings):
    return run_panel(model_panel(model), name=model, **settings)
