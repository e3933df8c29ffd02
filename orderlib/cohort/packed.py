"""Hold all the events of some sources in compressed blocks, and split them into groups of patients.

Packed, an event takes a few bytes. Only one batch or one group is ever unpacked at a time, so the memory
that a cohort needs depends on the size of its table of steps.
"""

import io
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby

import polars as pl

from orderlib.cohort.events import STAY_MARK, Events, Seen, no_events
from orderlib.cohort.notes import total
from orderlib.cohort.settings import CohortSettings

#: Resampling so many events takes about 300 MB. Copied traces are looked for only within a group, so smaller
#: groups would save memory at the cost of that check.
GROUP_EVENTS = 1_000_000

#: A table of events, compressed as Parquet.
Block = bytes
_PATIENT = pl.col("patient").cast(pl.String)


def pack(events: pl.DataFrame) -> Block:
    block = io.BytesIO()
    plain = events.with_columns(pl.selectors.by_dtype(pl.Categorical, pl.Enum).cast(pl.String))
    plain.write_parquet(block, compression_level=1, statistics=False)
    return block.getvalue()


def unpack(blocks: Iterable[Block]) -> pl.DataFrame:
    tables = [pl.read_parquet(block).cast({pl.String: pl.Categorical}) for block in blocks]
    return pl.concat(tables or [no_events()], rechunk=True)


@dataclass(frozen=True, eq=False)
class Packed:
    #: What was noted of each file, or of each batch of small files, without its events.
    parts: tuple[Events, ...]
    blocks: tuple[Block, ...]
    #: The number of each person's events.
    sizes: Mapping[str, int]
    #: One event of each kind, with its `repeats`: enough to tell what each variable is in the whole cohort.
    kinds: pl.DataFrame

    @classmethod
    def of(cls, batches: Iterable[Events], settings: CohortSettings) -> "Packed":
        """Pack the batches by file.

        If a file is skipped as unreadable, its earlier batches are dropped too.
        """
        return cls.total(
            [_pack_file(same, settings) for _, same in groupby(batches, lambda each: each.files)]
        )

    @classmethod
    def total(cls, every: Sequence["Packed"]) -> "Packed":
        sizes: Counter[str] = Counter()
        for each in every:
            sizes.update(each.sizes)
        return cls(
            tuple(part for each in every for part in each.parts),
            tuple(block for each in every for block in each.blocks),
            sizes,
            pl.concat([once_each(no_events()), *(each.kinds for each in every)], rechunk=True),
        )

    def tables(self) -> Iterator[pl.DataFrame]:
        return (unpack([block]) for block in self.blocks)

    def events_of(self, variable: str) -> pl.DataFrame:
        return pl.concat(
            [no_events(), *(table.filter(pl.col("variable") == variable) for table in self.tables())]
        )

    def groups(self) -> list[Sequence[Block]]:
        """Split the events into groups of similar size, in order of id, with each person in one group."""
        events = sum(self.sizes.values())
        count = round(events / GROUP_EVENTS)
        if count < 2:
            return [self.blocks]
        persons = sorted(self.sizes)
        ends = accumulate(self.sizes[person] for person in persons)
        numbers = [(end - 1) * count // events for end in ends]
        homes = pl.DataFrame({"person": persons, "group": numbers})
        groups: dict[int, list[Block]] = {number: [] for number in numbers}
        for block in self.blocks:
            table = pl.read_parquet(block).with_columns(person=_person(_PATIENT))
            parts = table.join(homes, on="person", maintain_order="left").drop("person")
            found = parts.partition_by("group", as_dict=True, include_key=False)
            for (number,), part in found.items():
                groups[number].append(block if len(found) == 1 else pack(part))
        return list(groups.values())


def once_each(events: pl.DataFrame) -> pl.DataFrame:
    return events.with_columns(repeats=pl.lit(1, pl.Int64))


def _person(patient: pl.Expr) -> pl.Expr:
    return patient.str.split(STAY_MARK).list.first()


def _pack_file(batches: Iterable[Events], settings: CohortSettings) -> Packed:
    whole: Events | None = None
    blocks, sizes, kinds = [], Counter[str](), once_each(no_events())
    for batch in batches:
        if batch.skipped and batch.files:
            return Packed((batch,), (), {}, kinds.clear())
        earlier = whole or Events()
        whole = replace(
            earlier if earlier.format else batch,
            table=no_events(),
            notes=total([earlier.notes, batch.notes]),
            seen=Seen.total([earlier.seen, batch.seen]),
            skipped=earlier.skipped + batch.skipped,
        )
        if batch.table.height:
            blocks.append(pack(batch.table))
            counts = batch.table.group_by("patient").len().group_by(_person(_PATIENT)).sum()
            sizes.update(dict(counts.iter_rows()))
            kinds = _one_of_each_kind(pl.concat([kinds, once_each(batch.table)]), settings)
    return Packed((whole,) if whole else (), tuple(blocks), sizes, kinds)


def _one_of_each_kind(events: pl.DataFrame, settings: CohortSettings) -> pl.DataFrame:
    """Keep one event for each variable, label, and combination of having a value, a time and an end."""
    value, time = pl.col("value"), pl.col("time")
    categories = [each.name for each in settings.all_variables() if each.category]
    kind = pl.struct(
        "variable",
        "label",
        # Labels are kept for each patient, so that a column of ids can be told from a category.
        owner=pl.when(pl.col("label").is_not_null()).then("patient"),
        value=pl.when(pl.col("variable").is_in(categories)).then(value).otherwise(value.sign()),
        timed=time.is_not_null(),
        ends=pl.col("end").is_not_null(),
        beep=time.dt.time() if settings.step == "beep" else time.is_null(),
        in_stay=_PATIENT.str.contains(STAY_MARK, literal=True) if settings.names_stays else time.is_null(),
    )
    return (
        events.group_by(kind.alias("kind"), maintain_order=True)
        .agg(pl.exclude("repeats").first(), pl.col("repeats").sum())
        .drop("kind")
    )
