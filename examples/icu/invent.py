"""Write an invented intensive-care export, whose order is 3 in steps of four hours.

    python examples/icu/invent.py icu.csv

Blood pressure follows its last value and the present noradrenaline rate, and fluids act two steps late.
"""

import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

HEADER = "Stay;Charted;MAP (mmHg);Heart rate;Fluids (mL);Noradrenaline (mg/h)"
STAYS = 60


def stay_rows(stay: int, rng: np.random.Generator) -> Iterator[str]:
    """Hourly chart entries, as a European spreadsheet saves them."""
    admitted = datetime(2031, 1, 1) + timedelta(days=int(rng.integers(0, 300)))
    pressure, pulse, fluids = 75.0, 90.0, [0, 0, 0]
    for step in range(int(rng.integers(40, 90))):
        rate = rng.choice([0, 0.2, 0.6], p=[0.2, 0.4, 0.4] if pressure < 70 else [0.6, 0.3, 0.1])
        fluids.append(rng.choice([0, 250, 1000], p=[0.6, 0.2, 0.2]))
        for hour in range(4):
            time = admitted + timedelta(hours=4 * step + hour)
            vitals = f"{pressure + rng.normal(0, 2):.1f};{pulse + rng.normal(0, 2):.0f}"
            treatment = f"{fluids[-1] or ''};{rate:g}" if hour == 0 else ";"
            yield f"S{stay:03};{time:%d.%m.%Y %H:%M};" + f"{vitals};{treatment}".replace(".", ",")
        pulse = 90 + 0.5 * (pulse - 90) - 0.3 * (pressure - 75) + rng.normal(0, 5)
        pressure = 71 + 0.5 * (pressure - 75) + 8 * rate + 0.009 * fluids[-3] + rng.normal(0, 4)


def main(path: Path) -> None:
    rng = np.random.default_rng(0)
    rows = [row for stay in range(1, STAYS + 1) for row in stay_rows(stay, rng)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([HEADER, *rows, ""]), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "icu.csv"))
