"""Writes a paragraph for a paper's methods section: what docs/method.md says, with one run's values."""

import numpy as np

from orderlib.cohort.counts import CohortSummary
from orderlib.estimate.cells import SIGNIFICANCE
from orderlib.estimate.result import OrderResult
from orderlib.estimate.rule import PUBLISHED_RIDGE
from orderlib.phrases import counted, joined
from orderlib.record.forecasts import Diagnostics
from orderlib.record.wording import conditions, duration


def methods_paragraph(
    result: OrderResult, cohort: CohortSummary, diagnostics: Diagnostics, versions: dict[str, str]
) -> str:
    software = (
        "The order of the process was estimated by the ridge-ratio method of Ye, Zhu and Zhu "
        f"(2024, arXiv:2409.14684), using mdp-order {versions['mdp-order']}."
    )
    data = _data(result, cohort, diagnostics)
    return " ".join([software, *data, *_fits(result), *_decision(result), *_shares(result)])


def _data(result: OrderResult, cohort: CohortSummary, diagnostics: Diagnostics) -> list[str]:
    patients = counted(result.patients, "simulated patient" if cohort.simulated else "patient")
    left_out = len(cohort.patients) - len(cohort.included)
    more = f" ({left_out:,} more could not be used)" if left_out else ""
    if cohort.has_stays:
        patients += f" in {counted(len(cohort.included), 'stay')}"
    action = f"the action was {joined(diagnostics.actions)}" if diagnostics.actions else "there was no action"
    sentences = [
        f"Records of {patients}{more} were aggregated to steps of {duration(cohort.step)}, "
        f"of which {result.steps:,} entered the estimate.",
        "No missing state or action was filled in, and no window crossed a gap.",
        f"The state was {joined(diagnostics.states)}; {action}.",
    ]
    if diagnostics.context:
        sentences.append(f"All regressions were also conditioned on {joined(diagnostics.context)}.")
    if carried := [each.name for each in cohort.variables if each.used and each.carry]:
        sentences.append(f"The last known {joined(carried)} was carried forward as context, with its age.")
    if result.given:
        how = ", as chosen from the data" if result.settings.given == "auto" else ""
        sentences.append(f"The result is conditional on {conditions(result.given)}{how}.")
    return sentences


def _fits(result: OrderResult) -> list[str]:
    settings = result.settings
    random = result.gamma.filter(direction="random")["b"].n_unique()
    how = "in time" if result.patients == 1 else "by patient, or in time where the records were too unequal"
    start = [f"Variables were standardised, and the data were split into halves {how}."]
    if settings.method == "plugin":
        learner = "random forests" if settings.learner == "forest" else "LightGBM"
        middle = [
            f"For each order k = 1, …, {settings.max_order} and further reach q = 0, …, {settings.reach}, "
            "the departure Γ from the Markov property was computed as published, in "
            f"{counted(random, 'random direction')}, from conditional characteristic functions fitted by "
            f"{learner} on the complete steps of one half and evaluated on those of the other.",
            "Π(k) was the largest Γ over reaches and directions.",
        ]
    else:
        middle = [
            "The departure Γ from the Markov property was mdp-order's own, not the published formula.",
            "For each order k, features of the next state's characteristic function were regressed on the "
            "last k steps in all the data, by least squares with selected nonlinear terms.",
            "A scan took Γ as the squared correlation of their residuals with older steps, up to lag "
            f"{result.searched_lag}.",
            "A learned test took Γ as the fall in their squared error when LightGBM, fitted on one half and "
            "judged on the other, was also given older steps. It covered every state and "
            f"{counted(random, 'random direction')} at an order that the scan did not reject, and else the "
            "scan's leading state.",
            "Π(k) was the largest excess of Γ over its Bonferroni critical value at the level "
            f"{SIGNIFICANCE:g}, or zero.",
            f"The search went through k = 1, …, {settings.max_order} and stopped at the first order that "
            "neither test rejected.",
        ]
    return (
        start
        + middle
        + [f"Results were pooled by the median over {settings.splits} random splits."] * (settings.splits > 1)
    )


def _shares(result: OrderResult) -> list[str]:
    if np.isnan(result.left_out).all():
        return []
    units = "patients" if result.shares.by_patient else "pieces of time"
    within = f"every share within {100 * result.settings.tolerance:g}%"
    return [
        "For each k and state variable, cross-validated forecasts gave the share of squared one-step "
        f"forecast error that older steps would remove, with a 95% interval over {units}.",
        f"The sufficient order, the least k with {within}, was {result.sufficient_order}."
        if result.sufficient_order
        else f"No k that could be measured had {within}.",
    ]


def _decision(result: OrderResult) -> list[str]:
    settings = result.settings
    is_chosen = settings.ridge == "auto" and result.ridge_factor != PUBLISHED_RIDGE
    ridge = "a ridge c chosen from the data, where memory ended" if is_chosen else "the published ridge c"
    rule = (
        "The order was the largest k at which Ω(k) = (Π(k)^η + c) / (Π(k − 1)^η + c) did not exceed "
        f"τ = {settings.tau:g}, with η = {settings.eta:g} and {ridge} "
        f"(factor {result.ridge_factor:.3g}, exponent {settings.ridge_exponent:g}; seed {settings.seed})."
    )
    if result.order is None:
        outcome = f"No order was assigned, because memory remained at k = {settings.max_order}"
    elif result.exact:
        name = "order, given the adjustments," if result.given else "Markov order"
        outcome = f"The estimated {name} was {result.order}, where memory was seen to end"
    else:
        outcome = f"The estimated order was {result.order}, but memory was not seen to end there"
    splits = f"; {result.agreement} of the {settings.splits} splits agreed" if settings.splits > 1 else ""
    return [rule, f"{outcome}{splits}."]
