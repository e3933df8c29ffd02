"""A figure as an element of the page."""

import io
import re

from matplotlib.figure import Figure


def inline_svg(figure: Figure, prefix: str) -> str:
    """The figure as an element for a page. Its ids start with `prefix` and are the same on every call."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    svg = text.getvalue()
    numbers: dict[str, int] = {}

    def renumber(match: re.Match[str]) -> str:
        return f"{match[1]}{prefix}-{numbers.setdefault(match[2], len(numbers))}"

    return re.sub(r'( id="|href="#|url\(#)([^")]+)', renumber, svg[svg.index("<svg") :])
