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
CHARTS = {"omega": {"yMin": -0.05, "yMax": 1.25}, "pi": {}}
SECTION = "Ω and Π against the order k (Step)"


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
        "compareRunSections": [{"uuid": "curves", "name": SECTION, "display": True, "columns": 2}],
        "compareRunCharts": charts,
    }
    return json.dumps({"name": "Overview", "createdAt": 0, "state": json.dumps(state)})
