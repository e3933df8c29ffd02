"""Build the error for a table of unknown layout, which lists its columns and says how to get settings."""

from orderlib.cohort.cells.times import looks_like_time
from orderlib.cohort.files.sheet import Sheet
from orderlib.errors import InputError
from orderlib.phrases import listed

PROPOSE = (
    "To get settings that have been tried on the cohort, run `mdp-order check PATH --propose settings.toml`."
)


def unknown_layout(sheet: Sheet, cause: str) -> InputError:
    """An error that lists the columns, and points to the command that proposes settings."""
    if any(looks_like_time(name) for name in sheet.header if name):
        return sheet.origin.file.error(
            "the table has no header row, or one column for each time. Give it one row for each time, "
            "under a header such as patient,time,variable,value."
        )
    message = (
        f"the layout is not known: {cause}.\nIts columns are: {listed(filter(None, sheet.header), 60)}\n"
        f"If the file is no part of the cohort, list it in ignore_files. {PROPOSE}"
    )
    return sheet.origin.file.error(message, safe=f"the layout is not known. {PROPOSE}")
