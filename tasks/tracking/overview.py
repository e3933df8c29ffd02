"""A saved view for the MLflow UI, whose own runs table shows no metric and whose charts bury Ω.

The format is the one that the UI's "Views" menu writes to an experiment's tags.
"""

import json

KEY = "overview"
TAG = f"mlflow.sharedViewState.{KEY}"

#: Each column's width in pixels.
COLUMNS = {
    "attributes.`Run Name`": 300,
    "attributes.`Created`": 150,
    "metrics.`sufficient_order`": 140,
    "tags.`history`": 100,
    "metrics.`k_hat`": 80,
    "tags.`exact`": 75,
    "tags.`given`": 120,
    "metrics.`agreement`": 110,
    "metrics.`warnings`": 100,
    "metrics.`patients`": 95,
    "metrics.`steps`": 85,
    "tags.`order_changed`": 135,
    "tags.`changes`": 220,
    "tags.`reason`": 400,
}
#: Each chart's metric and axis. One large Ω would otherwise flatten the dips of all the others.
CHARTS = {"left_out": {}, "omega": {"yMin": -0.05, "yMax": 1.25}, "pi": {}}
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


def saved_view() -> str:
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
        "compareRunSections": [{"uuid": "curves", "name": SECTION, "display": True, "columns": 3}],
        "compareRunCharts": charts,
    }
    return json.dumps({"name": "Overview", "createdAt": 0, "state": json.dumps(state)})
