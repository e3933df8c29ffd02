"""Write an invented trial with clinic visits, whose order is 2.

    python examples/trial/invent.py trial.csv

Visits are planned every three months for three years, and some are early, late or missed. Blood pressure
follows its last two values and the dose that was set at the visit before.
"""

import sys
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np

HEADER = "subject,visit_date,age,systolic,weight,dose_mg"
SUBJECTS, VISITS = 300, 13


def subject_rows(subject: int, rng: np.random.Generator) -> Iterator[str]:
    enrolled, age = date(2031, 1, 1) + timedelta(days=int(rng.integers(0, 365))), rng.integers(45, 80)
    before, pressure, weight = rng.normal(150, 10), rng.normal(150, 10), rng.normal(82, 12)
    for visit in range(VISITS):
        dose = rng.choice([0, 5, 10], p=[0.1, 0.3, 0.6] if pressure > 145 else [0.5, 0.4, 0.1])
        day = enrolled + timedelta(days=round(91.3 * visit + (rng.uniform(-20, 20) if visit else 0)))
        if visit == 0 or rng.random() > 0.05:
            yield f"T{subject:03},{day},{age},{pressure:.0f},{weight:.1f},{dose}"
        expected = 147 + 0.35 * (pressure - 145) + 0.35 * (before - 145) - 0.6 * dose
        before, pressure = pressure, expected + rng.normal(0, 7)
        weight += rng.normal(0, 1)
        if rng.random() < 0.02:  # The subject leaves the trial.
            return


def main(path: Path) -> None:
    rng = np.random.default_rng(0)
    rows = [row for subject in range(1, SUBJECTS + 1) for row in subject_rows(subject, rng)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([HEADER, *rows, ""]), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "trial.csv"))
