"""report.html: one file with no script and no outside resource, made from a record alone."""

import json
import math
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from orderlib.report import tables, wording
from orderlib.report.figures import curves_figure, forecast_figure, inline_svg
from orderlib.report.forecast import Forecast
from orderlib.report.record import RunRecord

#: Only so many state variables get a figure and a map. The table of errors has them all.
MOST_PANELS = 12
#: Warnings about the data that stand beside the verdict. The rest go with the cohort.
FIRST_WARNINGS = 6
#: A check disagrees with the order if longer history removes this share of a squared error.
NOTABLE_SHARE = 0.05


def render_report(record: RunRecord) -> str:
    order, max_order, diagnostics = record.order, len(record.omega), record.diagnostics
    curves = curves_figure(order, record.pi, record.omega, record.evidence, simulated=record.cohort.simulated)
    forecasts = {
        forecast.variable: Markup(inline_svg(forecast_figure(forecast, order), f"forecast{number}"))
        for number, forecast in enumerate(diagnostics.forecasts[:MOST_PANELS])
    }
    # Those about data that fakes or hides memory bear most on the order.
    data_warnings = sorted(record.cohort.warnings, key=lambda text: "memory" not in text)
    late_links = [link for link in diagnostics.links if order and link.lag > order]
    gains = {each.variable: gain_beyond(each, order or max_order) for each in diagnostics.forecasts}
    template = _templates().get_template("report.html")
    return template.render(
        run=record,
        order=order,
        max_order=max_order,
        cohort=record.cohort,
        evidence=record.evidence,
        diagnostics=diagnostics,
        doubts=[text for text in record.warnings if text not in record.cohort.warnings],
        first_warnings=data_warnings[:FIRST_WARNINGS],
        more_warnings=data_warnings[FIRST_WARNINGS:],
        late_links=late_links,
        notable_links=[link for link in late_links if link.share >= NOTABLE_SHARE],
        gains=gains,
        notable_gains=[name for name, gain in gains.items() if 1 - (1 - gain) ** 2 >= NOTABLE_SHARE],
        curves=Markup(inline_svg(curves, "curves")),
        tau=tables.Strip(record.firmness.tau, record.evidence.tau, order, logarithmic=False),
        ridge=tables.Strip(record.firmness.ridge, record.settings["ridge"], order, logarithmic=True),
        maps=tables.memory_maps(diagnostics, max_order)[:MOST_PANELS],
        forecasts=forecasts,
        orders=tables.shown_orders(max_order, order),
        units={variable.name: variable.unit for variable in record.cohort.variables},
        patients=tables.shown_patients(record.cohort),
        causes=tables.causes(record.cohort),
    )


def gain_beyond(forecast: Forecast, k: int) -> float:
    """The share of the error at k that a longer history removes; 0 where that is within noise."""
    error, se = forecast.error, forecast.se
    best = min(range(k - 1, len(error)), key=error.__getitem__)
    fall = error[k - 1] - error[best]
    # An error that is only rounding, as for a copy of an earlier value, has nothing left to lose.
    is_real = fall > 2 * math.hypot(se[k - 1], se[best]) and fall > 1e-3 * forecast.baseline
    return fall / error[k - 1] if is_real else 0.0


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("orderlib.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(
        figure=wording.figure,
        span=wording.span,
        percent=wording.percent,
        counted=wording.count,
        listed=wording.listed,
        duration=wording.duration,
        answer=wording.answer,
        whole="{:,}".format,
        plain="{:g}".format,
        as_setting=lambda value: json.dumps(value, ensure_ascii=False),
    )
    return templates
