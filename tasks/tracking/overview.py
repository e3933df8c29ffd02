"""A saved view for the MLflow UI, whose own runs table shows no metric and whose charts bury Ω.

The format is the one that the UI's "Views" menu writes to an experiment's tags.
"""

import json

KEY = "overview"
TAG = f"mlflow.sharedViewState.{KEY}"
CURVES_KEY = "curves"
CURVES_TAG = f"mlflow.sharedViewState.{CURVES_KEY}"
#: Ω is never negative, and child runs have no cohort.
WITH_CURVES = "metrics.omega >= 0 and tags.cohort LIKE '%'"

#: Each column's width in pixels. Those up to `reason` fit a window of 1440.
COLUMNS = {
    "attributes.`Run Name`": 230,
    "attributes.`Created`": 135,
    "metrics.`sufficient_order`": 130,
    "tags.`history`": 90,
    "tags.`answer_changed`": 160,
    "tags.`changes`": 165,
    "tags.`reason`": 195,
    "metrics.`advised_left_out`": 145,
    "metrics.`k_hat`": 80,
    "tags.`exact`": 75,
    "tags.`given`": 120,
    "metrics.`agreement`": 110,
    "metrics.`warnings`": 100,
    "metrics.`patients`": 95,
    "metrics.`steps`": 85,
    "tags.`order_changed`": 135,
}
#: Each chart's metric and axis. One large value would otherwise flatten the part that decides.
CHARTS = {"left_out": {"yMin": -0.005, "yMax": 0.1}, "omega": {"yMin": -0.05, "yMax": 1.25}, "pi": {}}
SECTION = "The share left out, Ω and Π against the order k (Step)"


def is_due(saved: str | None) -> bool:
    """Whether the view is missing, or an earlier version's that nobody has changed.

    The UI saves many more keys than these, so a view of a user's own is left alone.
    """
    if saved is None:
        return True
    try:
        state = json.loads(json.loads(saved)["state"])
        is_ours = state.keys() <= json.loads(json.loads(saved_view())["state"]).keys()
        return is_ours and set(state["selectedColumns"]) < COLUMNS.keys()
    except (ValueError, LookupError, TypeError, AttributeError):
        return False


def curves_view() -> str:
    """The Overview, of the runs that have curves. A filter in a link would switch the saved view off."""
    return saved_view("Curves", searchFilter=WITH_CURVES, isAccordionReordered=True)


def saved_view(name: str = "Overview", **more: object) -> str:
    charts = [
        {
            "uuid": metric,
            "type": "LINE",
            "metricSectionId": "curves",
            "metricKey": metric,
            "range": axis,
            "scaleType": "linear",
            "xAxisKey": "step",
            "displayPoints": True,
            "lineSmoothness": 0,
        }
        for metric, axis in CHARTS.items()
    ]
    state = {
        "selectedColumns": list(COLUMNS),
        "columnOrder": list(COLUMNS),
        "columnWidths": COLUMNS,
        "compareRunSections": [{"uuid": "curves", "name": SECTION, "display": True, "columns": 2}],
        "compareRunCharts": charts,
    }
    return json.dumps({"name": name, "createdAt": 0, "state": json.dumps(state | more)})
