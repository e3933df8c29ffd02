"""Derives a cohort's name from its path or its settings."""

import re
from pathlib import Path

from orderlib.settings import Settings

#: Names such as raw, data_raw, events.csv or v1.2, which say nothing of whose data they hold.
_PLAIN = re.compile(
    r"(raw|data(sets?)?|files?|inputs?|exports?|extracts?|events|csv|xml|parquet|clean(ed)?"
    r"|processed|train(ing)?|test(ing)?|latest|current|[ _-])+\d*|v?\d+(\.\d+)+|v\d+",
    re.IGNORECASE,
)


def run_name(path: Path, settings: Settings) -> str:
    return settings.name.strip() or cohort_name(path)


def cohort_name(path: Path) -> str:
    """Name a cohort after its path. A generic name gets its parent folder too, as in ward-a/raw."""
    parts = path.parts[1:] if path.anchor else path.parts
    for start in reversed(range(len(parts))):
        if not (_PLAIN.fullmatch(parts[start]) or _PLAIN.fullmatch(parts[start].partition(".")[0])):
            return "/".join(parts[start:])
    return "/".join(parts)
