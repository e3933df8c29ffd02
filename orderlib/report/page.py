"""report.html: one file with no script and no outside resource, made from a record alone."""

import json
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from orderlib import phrases
from orderlib.figures.curves import inline_svg, page_figures
from orderlib.figures.gains import gains_figure
from orderlib.figures.left_out import PENS
from orderlib.figures.numbers import Curves
from orderlib.phrases import percent
from orderlib.record import wording
from orderlib.record.answers import by_bearing
from orderlib.record.run import RunRecord
from orderlib.report import page_tables as tables
from orderlib.report.page_settings import changed_settings
from orderlib.rivals.compare import refusals

#: Only so many state variables get a map and a row of errors.
MOST_PANELS = 12


def render_report(record: RunRecord) -> str:
    order, max_order, diagnostics = record.order, len(record.omega), record.diagnostics
    curves = record.curves()
    left_out = curves.left_out if curves.left_out.measured else None
    # An older result has no shares, and its order is all that it can recommend.
    use = record.sufficient_order if record.left_out else order
    ranked = [record.states[j] for j in left_out.ranked()] if left_out else []
    first_warnings, more_warnings = by_bearing(record.warnings, record.cohort.warnings)
    ridge_factor = record.evidence.ridge_factor or record.settings["ridge"]
    orders = tables.shown_orders(max_order, order, use)
    template = _templates().get_template("report.html")
    return template.render(
        run=record,
        sections=list(record.sections()),
        order=order,
        max_order=max_order,
        use=use,
        left_out=left_out,
        key=[(name, colour, sign) for name, (colour, _, sign) in zip(ranked, PENS, strict=False)],
        rows=tables.error_rows(diagnostics, record.states, ranked)[:MOST_PANELS],
        cohort=record.cohort,
        evidence=record.evidence,
        diagnostics=diagnostics,
        scope=record.searched_lag and wording.scope(bool(record.exact), record.searched_lag, record.given),
        first_warnings=first_warnings,
        more_warnings=more_warnings,
        late_links=[link for link in diagnostics.links if use and link.lag > use],
        curves=_panels(curves, record.cohort.simulated),
        gains=_gains(record),
        tau=tables.Strip(record.firmness.tau, record.evidence.tau, order, logarithmic=False),
        ridge=tables.Strip(record.firmness.ridge, ridge_factor, order, logarithmic=True),
        maps=tables.memory_maps(diagnostics),
        most_panels=MOST_PANELS,
        orders=orders,
        narrow_orders=tables.narrow_orders(max_order, use, orders),
        settings=changed_settings(record.settings),
        units={variable.name: variable.unit for variable in record.cohort.variables},
        patients=tables.shown_patients(record.cohort),
        refusals=refusals(record.rivals),
        causes=tables.causes(record.cohort),
    )


def _panels(curves: Curves, simulated: bool) -> Markup:
    figures = page_figures(curves, simulated=simulated)
    drawn = "".join(inline_svg(figure, f"curves{place}") for place, figure in enumerate(figures))
    return Markup(f'<div class="pair">{drawn}</div>')


def _gains(record: RunRecord) -> Markup | None:
    if record.decisions is None or not (rows := record.decisions.rows()):
        return None
    gains = [(gain.gain, gain.low, gain.high) for _, gain, _, _ in rows]
    return Markup(inline_svg(gains_figure([row[0] for row in rows], gains, record.decisions.steps), "gains"))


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
        figure=phrases.figure,
        percent=percent,
        counted=phrases.counted,
        listed=phrases.joined,
        conditions=wording.conditions,
        few=wording.few,
        duration=wording.duration,
        has_length=wording.has_length,
        answer=wording.answer,
        whole="{:,}".format,
        plain="{:g}".format,
        as_setting=lambda value: json.dumps(value, ensure_ascii=False),
    )
    return templates
