"""The estimator, at its default settings, on random cohorts whose order is known. A refusal is a miss.

python benchmarks/grammar.py [--cohorts 500] [--first-seed 1000] [--jobs 1] [--out FILE] [--no-laws]
"""

import argparse
import math
import time

from runs import Row, add_run_options, positive, print_head, print_row, run_all

from orderlib import InputError, estimate_order
from orderlib.simulate.grammar import random_cohort

LEVEL = 0.05
#: Whether it is good for a run to count under each heading.
MEASURES = {
    "order right": True,
    "order wrong, with exact": False,
    "sufficient_range holds the truth": True,
    "sufficient_order equals the truth": True,
    "sufficient_order exceeds the truth": False,
    f"p-value at the true order under {LEVEL}": False,
    "no p-value at the true order": False,
    "refused": False,
}


def measure(seed: int) -> Row:
    cohort = random_cohort(seed)
    row = {"truth": cohort.law.order, "law": cohort.describe()}
    started = time.process_time()
    try:
        result = estimate_order(cohort.data.states, cohort.data.actions)
    except InputError as refusal:
        row["refusal"] = str(refusal)
    else:
        names = ("order", "exact", "given", "sufficient_order", "sufficient_range")
        row |= {name: getattr(result, name) for name in names}
        p_value = float(result.p_values[cohort.law.order - 1])
        row["p_value"] = None if math.isnan(p_value) else p_value
    return row | {"seconds": time.process_time() - started}


def judge(row: Row) -> dict[str, bool]:
    """A run under MEASURES. None, as a sufficient order or an end of its range, lies above K."""
    if "refusal" in row:
        return {name: name == "refused" for name in MEASURES}
    truth, p_value = row["truth"], row["p_value"]
    advice, low, high = (k or math.inf for k in (row["sufficient_order"], *row["sufficient_range"]))
    found = (
        row["order"] == truth,
        row["order"] != truth and row["exact"],
        low <= truth <= high,
        advice == truth,
        advice > truth,
        p_value is not None and p_value < LEVEL,
        p_value is None,
        False,
    )
    return dict(zip(MEASURES, found, strict=True))


def answer(row: Row) -> str:
    if "refusal" in row:
        return f"refused: {row['refusal']}"
    return (
        f"order {row['order']}{', exact' * row['exact']}, sufficient {row['sufficient_order']} "
        f"in {row['sufficient_range']}, given {', '.join(row['given']) or 'nothing'}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cohorts", type=positive, default=500, metavar="N", help="default: 500")
    parser.add_argument("--no-laws", action="store_true", help="list the missed seeds without their laws")
    add_run_options(parser)
    options = parser.parse_args()
    cases = [{"seed": options.first_seed + number} for number in range(options.cohorts)]
    rows = run_all(measure, cases, options.jobs, options.out)
    marks = [judge(row) for row in rows]
    print_head("Measure", "Cohorts", "Share")
    for name in MEASURES:
        count = sum(mark[name] for mark in marks)
        print_row(name, f"{count} of {len(rows)}", f"{count / len(rows):.3f}")
    print(f"\n{sum(row['seconds'] for row in rows) / len(rows):.1f} CPU s per cohort.")
    for row, mark in zip(rows, marks, strict=True):
        if not all(mark[name] for name, good in MEASURES.items() if good):
            print(f"\nMissed seed {row['seed']}, of order {row['truth']}: {answer(row)}")
            if not options.no_laws:
                print(f"  {row['law']}")


if __name__ == "__main__":
    main()
