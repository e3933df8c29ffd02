"""A paragraph for the methods section of a paper. It says what docs/method.md says, with one run's values."""

from orderlib.cohort.counts import CohortSummary
from orderlib.diagnostics.checks import Diagnostics
from orderlib.estimate.result import OrderResult
from orderlib.phrases import counted
from orderlib.report.wording import duration, listed


def methods_paragraph(
    result: OrderResult, cohort: CohortSummary, diagnostics: Diagnostics, versions: dict[str, str]
) -> str:
    software = (
        "The Markov order was estimated by the ridge-ratio method of Ye, Zhu and Zhu "
        f"(2024, arXiv:2409.14684), using mdp-order {versions['mdp-order']}."
    )
    data = _data(result, cohort, diagnostics)
    return " ".join([software, *data, *_fits(result, diagnostics), *_decision(result)])


def _data(result: OrderResult, cohort: CohortSummary, diagnostics: Diagnostics) -> list[str]:
    patients = counted(result.patients, "simulated patient" if cohort.simulated else "patient")
    left_out = len(cohort.patients) - len(cohort.included)
    more = f" ({left_out:,} more could not be used)" if left_out else ""
    action = f"the action was {listed(diagnostics.actions)}" if diagnostics.actions else "there was no action"
    sentences = [
        f"Records of {patients}{more} were aggregated to steps of {duration(cohort.step)}, "
        f"of which {result.steps:,} were complete.",
        "No gap was filled, and no window crossed one.",
        f"The state was {listed(diagnostics.states)}; {action}.",
    ]
    if diagnostics.context:
        sentences.append(f"All regressions were also conditioned on {listed(diagnostics.context)}.")
    return sentences


def _fits(result: OrderResult, diagnostics: Diagnostics) -> list[str]:
    settings = result.settings
    kinds = result.gamma.unique("b")["direction"]
    random = int((kinds == "random").sum())
    how = "in time" if result.patients == 1 else "by patient, or in time where the records were too unequal"
    start = [f"Variables were standardised, and the data were split into halves {how}."]
    gamma = (
        f"For each order k = 1, …, {settings.max_order} and further reach q = 0, …, {settings.reach}, "
        "the departure Γ from the Markov property was"
    )
    if settings.method == "plugin":
        learner = "random forests" if settings.learner == "forest" else "LightGBM"
        middle = [
            f"{gamma} computed as published, in {counted(random, 'random direction')}, from conditional "
            f"characteristic functions fitted by {learner} on one half and evaluated on the other.",
            "Π(k) was the largest Γ over reaches and directions.",
        ]
    else:
        intercepts = ", with an intercept for each patient" if diagnostics.own_baselines else ""
        middle = [
            f"{gamma} estimated not by the published plug-in formula but as the squared conditional "
            "covariance between characteristic functions of the next state and of an earlier step, given "
            f"the k + q steps between them, in {random} random and {len(kinds) - random} data-driven "
            "directions.",
            f"Both ends were regressed on those steps in all the data, by shrunken least squares and "
            f"LightGBM{intercepts}.",
            "The data-driven directions and the covariance were fitted on one half and evaluated on the "
            "other, in turn.",
            "Π(k) was the largest excess of Γ over its noise level (a multiple of its standard error, with a "
            "fixed floor), or zero.",
        ]
    shards = result.gamma["shard"].n_unique()
    pooled = [
        *([f"{settings.splits} random splits"] if settings.splits > 1 else []),
        *([f"{shards} separate parts of the cohort"] if shards > 1 else []),
    ]
    return start + middle + ([f"Its median over {listed(pooled)} was used."] if pooled else [])


def _decision(result: OrderResult) -> list[str]:
    settings = result.settings
    rule = (
        "The order was the largest k at which Ω(k) = (Π(k)^η + c) / (Π(k − 1)^η + c) did not exceed "
        f"τ = {settings.tau:g}, with η = {settings.eta:g} and the published ridge c "
        f"(factor {settings.ridge:g}, exponent {settings.ridge_exponent:g}; seed {settings.seed})."
    )
    if result.order is None:
        outcome = f"No order was assigned, because memory remained at k = {settings.max_order}"
    else:
        outcome = f"The estimated order was {result.order}"
    splits = f"; {result.agreement} of the {settings.splits} splits agreed" if settings.splits > 1 else ""
    return [rule, f"{outcome}{splits}."]
