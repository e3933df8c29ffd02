"""Runs in parallel that can be resumed, and the tables that the benchmarks print."""

import argparse
import json
import multiprocessing
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from orderlib import OrderWarning

Row = dict[str, Any]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--first-seed", type=int, default=1000, metavar="N", help="default: 1000")
    add("--jobs", type=positive, default=1, metavar="N", help="processes (default: 1)")
    add("--out", type=Path, metavar="FILE", help="JSON lines of finished runs, which are not run again")


def run_all(measure: Callable[..., Row], cases: Sequence[Row], jobs: int, out: Path | None) -> list[Row]:
    """For each case, its items and those of `measure(**case)`. Each run has one thread.

    The file `out` does not know which code wrote it, so name a new one after the estimator changes.
    """
    text = out.read_text(encoding="utf-8") if out and out.exists() else ""
    # A stopped run may have left half a line.
    whole = text[: text.rfind("\n") + 1]
    done = {_key(line["case"]): line["found"] for line in map(json.loads, whole.splitlines())}
    waiting, work = [case for case in cases if _key(case) not in done], partial(_run, measure)
    with ExitStack() as stack:
        file = stack.enter_context(out.open("a", encoding="utf-8", newline="")) if out else None
        if file and whole != text:
            file.truncate(len(whole.encode()))
        finished: Iterator[str]
        if jobs > 1 and waiting:
            pool = stack.enter_context(multiprocessing.get_context("spawn").Pool(jobs))
            finished = pool.imap_unordered(work, waiting)
        else:
            finished = map(work, waiting)
        for line in finished:
            parsed = json.loads(line)
            done[_key(parsed["case"])] = parsed["found"]
            if file:
                print(line, file=file, flush=True)
    return [case | done[_key(case)] for case in cases]


def _run(measure: Callable[..., Row], case: Row) -> str:
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", OrderWarning)
        return json.dumps({"case": case, "found": measure(**case)}, default=lambda value: value.tolist())


def _key(case: Row) -> str:
    return json.dumps(case, sort_keys=True)


def print_head(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
