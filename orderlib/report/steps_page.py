"""steps.html: the report of `run --steps`, with no script and no outside resource."""

from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from orderlib.figures.curves import inline_svg
from orderlib.phrases import percent
from orderlib.record.step_rows import LEGEND, StepRow, steps_cells
from orderlib.report.steps_figure import steps_figure


def render_steps(name: str, rows: Sequence[StepRow], tolerance: float, simulated: bool) -> str:
    templates = Environment(
        loader=PackageLoader("orderlib.report"), autoescape=True, undefined=StrictUndefined
    )
    header, *lines = steps_cells(rows)
    return templates.get_template("steps.html").render(
        name=name,
        header=header,
        lines=lines,
        legend=LEGEND.format(tolerance=percent(tolerance)),
        figure=Markup(inline_svg(steps_figure(rows, tolerance, simulated), "steps")),
    )
