"""The names, tags and metrics under which a cohort's result appears in MLflow."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from orderlib.phrases import counted
from orderlib.record.forecasts import with_nulls
from orderlib.record.run import RunRecord
from orderlib.record.wording import duration, scope
from orderlib.rivals.compare import MethodResult
from orderlib.settings import Settings
from orderlib.tasks.tracking.history import COHORT_TAG, ESTIMATOR_TAG
from orderlib.tasks.tracking.runlog import Dataset, Point, RunLog, curve, markdown_text
from orderlib.tasks.workspace.digests import ESTIMATOR, code_digest, digest

METRIC_OF_STATISTIC = {"Ω": "omega", "p-value": "p_value", "BIC": "bic"}


def estimator_code() -> str:
    """A digest of all that lies between the files and the order. The report is no part of it."""
    return code_digest(
        "orderlib.analysis", "orderlib.cohort", "orderlib.state", "orderlib.decisions", *ESTIMATOR
    )


def cohort_id(path: Path) -> str:
    """Identify a cohort by its path, so that two folders of the same name are two cohorts."""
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


def dataset(record: RunRecord, path: Path) -> Dataset:
    return Dataset(name=record.name, digest=record.data_digest, path=str(path))


def result_log(record: RunRecord, path: Path, name: str | None = None) -> RunLog:
    """Build the MLflow log of a result. `name` replaces the cohort's own."""
    name, cohort, evidence, warnings = name or record.title, record.cohort, record.evidence, record.warnings
    splits, enough, sections = len(evidence.split_orders), record.sufficient_order, record.sections().values()
    worst = with_nulls(record.curves().left_out.worst()[0])
    figures = {
        "k_hat": record.order,
        "sufficient_order": enough,
        **_advised_loss(record),
        **dict(zip(("left_out", "left_out_low", "left_out_high"), map(tuple, worst), strict=True)),
        "plain_order": record.plain_order,
        "p_value": record.p_values,
        "omega": record.omega,
        "pi": record.pi,
        "noise": evidence.noise,
        "agreement": evidence.agreement / splits,
        "patients": record.counts.patients,
        "steps": record.counts.steps,
        "searched_lag": record.searched_lag,
        "ridge_factor": evidence.ridge_factor,
        "warnings": len(warnings),
        **{key: value for section in sections for key, value in section.metrics().items()},
    }
    tags = {
        "data": "simulated" if cohort.simulated else cohort.format,
        "data_digest": record.data_digest,
        "order": str(record.order or "not reached"),
        "sufficient_order": str(enough or "none"),
        "history": duration(cohort.step, enough) if enough else "",
        "markov": record.markov or "unknown",
        "exact": str(record.exact).lower(),
        "given": ", ".join(record.given) or "nothing",
    }
    facts = (
        f"{scope(bool(record.exact), record.searched_lag or 0, record.given)} {evidence.agreement} of "
        f"{splits} splits agree on the order. {counted(record.counts.patients, 'patient')}, "
        f"{record.counts.steps:,} usable steps of {cohort.step}. Method: {record.settings['method']}."
    )
    paragraphs = [
        f"**{'Simulated data. ' * cohort.simulated}{record.headline.capitalize()}.**",
        *(f"**{each.question}** {markdown_text(each.answer)}" for each in record.answers),
        markdown_text(record.order_evidence or record.verdict),
        markdown_text(facts),
        *(markdown_text(section.summary()) for section in sections),
        *(f"Warning: {markdown_text(warning)}" for warning in warnings[:5]),
        *([f"The report has {counted(len(warnings) - 5, 'more warning')}."] if len(warnings) > 5 else []),
    ]
    return RunLog(
        # The answer comes first, since the runs table cuts long names short.
        name=f"{record.headline}: {name}",
        description="\n\n".join(paragraphs),
        tags=tags,
        metrics=_metrics(figures),
        dataset=dataset(record, path),
        children=tuple(_rival_log(name, rival) for rival in record.rivals[1:]),
    )


def _advised_loss(record: RunRecord) -> dict[str, float | None]:
    """Return the share left out at the advised steps. MLflow's tables show only a curve's last point."""
    if record.sufficient_order is None:
        return {}
    shares = with_nulls(record.curves().left_out.worst()[0])
    keys = ("advised_left_out", "advised_left_out_low", "advised_left_out_high")
    return {key: by_order[record.sufficient_order - 1] for key, by_order in zip(keys, shares, strict=True)}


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
        metrics=_metrics({"k_hat": rival.order, metric: rival.values}),
    )


def _metrics(figures: Mapping[str, Any]) -> tuple[Point, ...]:
    """Convert figures to metric points. A tuple is a curve over k, and None is left out."""
    points: list[Point] = []
    for key, value in figures.items():
        if value is not None:
            points += curve(key, value) if isinstance(value, tuple) else [Point(key=key, value=value)]
    return tuple(points)


def _order_words(order: int | None) -> str:
    return "not reached" if order is None else f"order {order}"


def _parameter(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else str(value)
