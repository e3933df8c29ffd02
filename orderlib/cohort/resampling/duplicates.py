"""Find data that were filed twice: in two exports of one patient, or under two patients."""

from datetime import timedelta

import polars as pl

from orderlib.cohort.notes import (
    PATIENTS,
    Noted,
    Notes,
    drop,
    warning,
    warning_of,
)
from orderlib.cohort.variables import Variable
from orderlib.phrases import printable

#: Two files that agree on this many events, and on nearly all in the period they share, overlap.
_OVERLAP_EVENTS = 12
#: A trace is compared in blocks of consecutive readings. Chance does not match most of a varied block.
_BLOCK = 24
_BLOCK_MATCHES = 20
_BLOCK_VALUES = 6
#: Patients with one value at one stamp are compared with this many of their neighbours.
_NEIGHBOURS = 3
_MOST_PAIRS = 50

time, patient = pl.col("time"), pl.col("patient")


def without_overlapping_exports(events: pl.DataFrame, variables: tuple[Variable, ...]) -> Noted:
    """Drop the amounts that a second file repeats, if the two files agree as overlapping exports would.

    Equal doses at one timestamp otherwise add up. Repeated readings need no such evidence and are dropped
    later, unless their times are coarse.
    """
    streams = events.select("patient", "variable", "file").unique()
    if not streams.select("patient", "variable").is_duplicated().any():
        return events, Notes()
    key = ["patient", "variable", "time", "value"]
    entries = events.select(*key, "file").drop_nulls().unique()
    repeated = entries.filter(pl.struct(key).is_duplicated()).sort(*key, "file")
    repeated = repeated.with_columns(earlier=pl.col("file").shift().over(key)).drop_nulls("earlier")
    pairs = repeated.group_by("patient", "earlier", "file").agg(
        first=time.min(), last=time.max(), shared=pl.len()
    )
    pairs = pairs.filter(pl.col("shared") > 1)
    by_file = entries.join(pairs, on="patient", how="semi").partition_by("patient", "file", as_dict=True)

    overlaps = []
    for who, earlier, later, first, last, shared in pairs.iter_rows():
        both = [by_file[who, name] for name in (earlier, later)]
        within = min(frame.filter(time.is_between(first, last)).height for frame in both)
        if shared >= min(_OVERLAP_EVENTS, max(frame.height for frame in both)) and shared >= 0.9 * within:
            overlaps.append((who, earlier, later))
    if not overlaps:
        return events, Notes()
    schema = {"patient": events.schema["patient"], "file": pl.Categorical(), "later": pl.Categorical()}
    files = pl.DataFrame(overlaps, schema=schema, orient="row")
    same = [*key, "end", "seconds", "file"]
    events = events.with_columns(repeat=pl.int_range(pl.len()).over(same))
    is_reading = pl.col("variable").is_in([each.name for each in variables if each.is_measured_state])
    originals = events.filter(~is_reading | pl.col("coarse")).join(files, on=["patient", "file"])
    originals = originals.with_columns(file="later").select(*same, "repeat", copy=pl.lit(True)).unique()
    events = events.join(originals, on=[*same, "repeat"], how="left", nulls_equal=True)
    events, notes = drop(events, pl.col("copy"), "repeated in an overlapping file")
    notes += warning_of(files, f"Files of {PATIENTS} overlap. What they share is counted once.")
    return events.drop("copy", "repeat"), notes


def without_foreign_traces(rows: pl.DataFrame, variable: Variable) -> Noted:
    """Warn of one trace under two patients, and drop the days on which a record mixes it with another.

    `rows` is sorted by patient and time.
    """
    copies = _copied_blocks(
        rows.filter(((time != time.shift()) | (patient != patient.shift())).fill_null(True))
    )
    pairs = {tuple(sorted(pair)) for pair in copies.select("patient", "other").iter_rows()}
    undecided, notes = [], Notes()
    for pair in sorted(pairs)[:_MOST_PAIRS]:
        shared = copies.filter(patient.is_in(pair) & pl.col("other").is_in(pair))
        first, last = shared.select(pl.col("first").min(), pl.col("last").max()).row(0)
        days = time.dt.date().is_between(first.date(), last.date())
        sizes = {who: rows.filter(patient == who, time.is_between(first, last)).height for who in pair}
        owner, host = sorted(pair, key=sizes.__getitem__)
        if last - first < timedelta(days=1) or sizes[host] < 1.25 * sizes[owner]:
            undecided.append(f"{printable(pair[0], 25)} and {printable(pair[1], 25)}")
            continue
        rows, mixed = drop(rows, (patient == host) & days, "mixed with another patient's trace")
        notes += mixed + warning(
            f"The {variable.name} record of {printable(host)} holds the trace of {printable(owner)} beside a "
            f"second one. Those days are left out of {printable(host)}'s record."
        )
    if undecided:
        notes += warning(
            f"The same {variable.name} trace is filed under two patients: {PATIENTS}. Copies make "
            "the evidence look firmer than it is. Put one of each pair in exclude_patients.",
            patients=undecided,
        )
    return rows, notes


def _copied_blocks(rows: pl.DataFrame) -> pl.DataFrame:
    """Find the blocks of a patient's readings that `other` has too, with their `first` and `last` time."""
    numbered = rows.filter(pl.col("seconds").is_null()).select(
        "patient", "time", "value", block=pl.int_range(pl.len(), dtype=pl.UInt32) // _BLOCK
    )
    ordered = numbered.sort("time", "value", "patient")
    matches = []
    for distance in (*range(1, _NEIGHBOURS + 1), *range(-_NEIGHBOURS, 0)):
        same = (time == time.shift(distance)) & (pl.col("value") == pl.col("value").shift(distance))
        matches.append(ordered.with_columns(other=patient.shift(distance)).filter(same))
    key = ["patient", "other", "block"]
    blocks = pl.concat(matches).filter(pl.len().over(key) >= _BLOCK_MATCHES).group_by(key)
    found = blocks.agg(first=time.min(), last=time.max(), values=pl.col("value").n_unique())
    return found.filter(pl.col("values") >= _BLOCK_VALUES)
