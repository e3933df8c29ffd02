"""Seeded properties of elapsed times, durations, parts of cells and the selection of rows."""

import random
from contextlib import suppress
from datetime import timedelta
from fnmatch import fnmatchcase
from pathlib import Path

import polars as pl
import pytest

from orderlib.cohort.cells.durations import parse_durations
from orderlib.cohort.cells.times import parse_times
from orderlib.cohort.events import GRID_ORIGIN
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.sheet import Origin, Sheet
from orderlib.cohort.layouts.feeds import Feed, selected_rows
from orderlib.cohort.table_settings import SourceSettings
from orderlib.cohort.variables import Variable
from orderlib.errors import InputError

ORIGIN = Origin(DataFile(Path("a.csv"), "a.csv"))
pytestmark = pytest.mark.parametrize("seed", range(3))


def placed(texts):
    return pl.Series(texts, dtype=pl.String), pl.Series(range(len(texts))), ORIGIN


def test_a_written_length_reads_back(seed):
    rng = random.Random(seed)
    lengths = [rng.randint(-10_000, 100_000) * 60 + rng.choice([0, rng.randrange(60)]) for _ in range(300)]
    texts = [
        f"{'-' * (each < 0)}{abs(each) // 3600:0{rng.randint(1, 3)}}:{abs(each) // 60 % 60:02}"
        + (f":{abs(each) % 60:02}" if each % 60 or rng.random() < 0.5 else "")
        for each in lengths
    ]
    expected = [timedelta(seconds=each) for each in lengths]
    assert parse_durations(*placed(texts), None).to_list() == expected
    assert [time - GRID_ORIGIN for time in parse_times(*placed(texts), "hours")["time"]] == expected
    assert parse_durations(*placed([str(each / 60) for each in lengths]), "minutes").to_list() == expected


def test_any_text_gives_a_length_or_an_input_error(seed):
    rng = random.Random(seed)
    pieces = [*"0159::-+.,e −٣", "inf", "99999999999", "1899-12-31 ", "{value}"]
    for _ in range(25):
        text = "".join(rng.choices(pieces, k=rng.randint(1, 6)))
        with suppress(InputError):
            parse_durations(*placed([text]), rng.choice([None, "days", "ms"]))
        with suppress(InputError):
            assert parse_times(*placed([text]), "hours")["time"].null_count() == 0


def test_a_doubtful_length_is_refused(seed):
    text, unit = [("90", None), ("1:30", "minutes"), ("1,440", "minutes")][seed]
    with pytest.raises(InputError, match=r"line 0: .* is not a length of time"):
        parse_durations(*placed([text]), unit)


def test_joined_parts_come_apart(seed):
    rng = random.Random(seed)
    mark = ["/", "|", " over "][seed]
    rows = [[rng.choice([None, str(rng.randint(0, 3000) / 10)]) for _ in range(3)] for _ in range(200)]
    cells = pl.DataFrame(
        {"0": [mark.join(f"{part or ''}{rng.choice(['', ' '])}" for part in row) for row in rows]}
    )
    for part in (1, 2, 3):
        feed = Feed(Variable("x"), SourceSettings(part=part, separator=mark))
        assert cells.select(feed.text(pl.col("0"), ())).to_series().to_list() == [
            row[part - 1] for row in rows
        ]


def test_selection_agrees_with_a_loop(seed):
    rng = random.Random(seed)
    words = ["on", "ON", "only", "a.b", "axb", "(x)", "7", None]
    rows = [(rng.choice(words), rng.choice(words)) for _ in range(100)]
    cells = pl.DataFrame(rows, schema=["0", "1"], orient="row").with_row_index("place")
    sheet = Sheet(ORIGIN, ("kind", "state"), cells)

    def fits(text, patterns):
        return any(fnmatchcase(text.lower(), each) for each in patterns) if text else "" in patterns

    for _ in range(20):
        keep, drop = (rng.sample(["on", "on*", "a.b", "(x)", "7", "", "*"], 2) for _ in range(2))
        picked = cells.filter(selected_rows(sheet, {"kind": keep}, {"state": drop})).drop("place").rows()
        assert picked == [row for row in rows if fits(row[0], keep) and not fits(row[1], drop)]
