"""The names, tags and metrics under which a cohort's result appears in MLflow."""

import json
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np

from orderlib.cohort.counts import CohortSummary
from orderlib.estimate.result import OrderResult
from orderlib.phrases import counted
from orderlib.report.wording import duration, scope
from orderlib.rivals.compare import MethodResult
from orderlib.settings import Settings
from orderlib.tasks.tracking.history import COHORT_TAG, ESTIMATOR_TAG
from orderlib.tasks.tracking.runlog import Dataset, Point, RunLog, curve, markdown_text
from orderlib.tasks.workspace.digests import code_digest, digest

METRIC_OF_STATISTIC = {"Ω": "omega", "p-value": "p_value", "BIC": "bic"}


def estimator_code() -> str:
    """A digest of all that lies between the files and the order. The report is no part of it."""
    return code_digest("orderlib.cohort.pipeline", "orderlib.estimate.search")


def cohort_id(path: Path) -> str:
    """Two folders of the same name are two cohorts."""
    return digest(str(path))[:16]


def opening_log(name: str, path: Path) -> RunLog:
    tags = {
        "cohort": name,
        COHORT_TAG: cohort_id(path),
        "mlflow.source.name": str(path),
        "mlflow.source.type": "LOCAL",
        "version": version("mdp-order"),
        ESTIMATOR_TAG: estimator_code()[:12],
    }
    return RunLog(name=name, tags=tags)


def settings_log(name: str, settings: Settings) -> RunLog:
    values = settings.model_dump(mode="json")
    parameters = {key: _parameter(value) for key, value in values.items()}
    return RunLog(name=name, parameters=parameters, tags={"cohort": name})


def result_log(
    name: str,
    result: OrderResult,
    cohort: CohortSummary,
    dataset: Dataset,
    warnings: Sequence[str],
    rivals: Sequence[MethodResult],
) -> RunLog:
    splits = len(result.split_orders)
    figures = {
        "agreement": result.agreement / splits,
        "patients": result.patients,
        "steps": result.steps,
        "searched_lag": result.searched_lag,
        "ridge_factor": result.ridge_factor,
        "warnings": len(warnings),
    }
    enough = result.sufficient_order
    if enough:
        figures["sufficient_order"] = enough
    worst = [[None if np.isnan(share) else share for share in row] for row in result.worst_left_out()[0]]
    metrics = [
        *_order_metric(result.order),
        *curve("left_out", worst[0]),
        *curve("left_out_low", worst[1]),
        *curve("left_out_high", worst[2]),
        *curve("omega", result.omega),
        *curve("pi", result.pi),
        *curve("noise", result.noise),
        *(Point(key=key, value=value) for key, value in figures.items()),
    ]
    tags = {
        "data": "simulated" if cohort.simulated else cohort.format,
        "data_digest": dataset.digest,
        "order": str(result.order or "not reached"),
        "sufficient_order": str(enough or "none"),
        "history": duration(cohort.step, enough) if enough else "",
        "exact": str(result.exact).lower(),
        "given": ", ".join(result.given) or "nothing",
    }
    facts = (
        f"{scope(result.exact, result.searched_lag, result.given)} "
        f"{result.agreement} of {splits} splits agree on the order. {counted(result.patients, 'patient')}, "
        f"{result.steps:,} usable steps of {cohort.step}. Method: {result.settings.method}."
    )
    paragraphs = [
        f"**{markdown_text(('Simulated data. ' if cohort.simulated else '') + result.verdict)}**",
        markdown_text(facts),
        *(f"Warning: {markdown_text(warning)}" for warning in warnings[:5]),
        *([f"The report has {counted(len(warnings) - 5, 'more warning')}."] if len(warnings) > 5 else []),
    ]
    return RunLog(
        # The order comes first, since the runs table cuts long names short.
        name=f"{_order_words(result.order)}: {name}",
        description="\n\n".join(paragraphs),
        tags=tags,
        metrics=tuple(metrics),
        dataset=dataset,
        children=tuple(_rival_log(name, rival) for rival in rivals),
    )


def _rival_log(name: str, rival: MethodResult) -> RunLog:
    metric = METRIC_OF_STATISTIC[rival.statistic]
    if rival.refusal:
        return RunLog(
            name=f"{rival.answer}: {rival.name}",
            description=markdown_text(f"The method {rival.name} could not run on {name}. {rival.refusal}"),
            parameters={"method": rival.name},
            tags={"compared_on": name, "order": rival.answer, "reason": rival.refusal},
        )
    return RunLog(
        name=f"{_order_words(rival.order)}: {rival.name}",
        description=markdown_text(f"The method {rival.name} on {name}. Its curve over k is {metric}."),
        parameters={"method": rival.name},
        tags={"compared_on": name, "order": rival.answer},
        metrics=(*_order_metric(rival.order), *curve(metric, rival.values)),
    )


def _order_metric(order: int | None) -> list[Point]:
    return [] if order is None else [Point(key="k_hat", value=order)]


def _order_words(order: int | None) -> str:
    return "not reached" if order is None else f"order {order}"


def _parameter(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else str(value)
