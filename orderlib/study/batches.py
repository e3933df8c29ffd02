"""Plans a study's replications, in batches of a few seconds each."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from orderlib.errors import InputError
from orderlib.rivals.compare import COMPARED
from orderlib.simulate.models import COHORTS, HELD_OUT, MODELS, PITFALLS, find_model

Size = tuple[int, int]  #: patients, steps

PAPER = ("model1-p3", "model1-p6", "model2-p3", "model2-p6", "ohio-mimic")
ORDER_ONE = ("noise", "lag1", "persistent", "own-baseline", "volatile", "daily-rhythm")
CONTROLS = (*ORDER_ONE, "sign-flip", "lag3", "lag5", "too-long")
ZHOU = ("zhou-var", "zhou-threshold", "zhou-arch")
_ALL_OF_ORDER_ONE = tuple(name for name, model in MODELS.items() if model.order == 1 and name not in PITFALLS)

#: Steps that one batch of a method gets through.
_BATCH_STEPS = {
    "debiased": 27_000,
    "plugin": 13_500,
    "plugin-forest": 2_700,
    "sequential": 2_700,
    "bic": 270_000,
}


@dataclass(frozen=True)
class Block:
    """Models × sizes × methods × replications. With no sizes, each model has its usual one."""

    models: Sequence[str]
    replications: int
    sizes: Sequence[Size] = ()
    methods: Sequence[str] = ("debiased",)
    scale: int = 1  #: multiplies the patients of the usual size


PRESETS = {
    "quick": [Block(("model1-p3", "model2-p3", "ohio-mimic", *CONTROLS), 10, methods=("debiased", "bic"))],
    "accuracy": [
        Block(PAPER, 100, [(6, 450), (12, 450), (18, 450)]),
        Block((*CONTROLS, *ZHOU, "shi-glucose", "tiger", "tiger-revealed", *COHORTS), 100),
        Block(("zhou-arch",), 100, [(6, 450)]),
        Block(HELD_OUT, 20),
        Block([name for name in PITFALLS if name != "very-wide"], 20),
        Block(("very-wide",), 3),
        Block([name for name in _ALL_OF_ORDER_ONE if name != "wide"], 30, scale=10),
        Block(("wide",), 10, scale=10),
    ],
    "rivals": [
        Block((*PAPER, *CONTROLS), 20, methods=("plugin", "sequential", "bic")),
        Block(PAPER, 20, methods=("plugin-forest",)),
        Block((*ZHOU, "shi-glucose", "tiger"), 20, methods=("bic",)),
    ],
}


@dataclass(frozen=True)
class Batch:
    model: str
    patients: int
    steps: int
    method: str
    seeds: range

    @property
    def label(self) -> str:
        return f"{self.method} on {self.model} {self.patients}x{self.steps}, from seed {self.seeds.start}"


def plan_study(
    preset: str,
    seed: int,
    models: Sequence[str] | None = None,
    sizes: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    replications: int | None = None,
) -> list[Batch]:
    """A preset, with whatever is given in place of its own choices. Replication r has the seed `seed` + r."""
    if seed < 0 or (replications is not None and replications < 1):
        raise InputError("--seed must be 0 or more, and --replications 1 or more.")
    for method in methods or ():
        if method not in COMPARED:
            raise InputError(f"There is no method {method!r}. Choose from: {', '.join(COMPARED)}.")
    blocks = [
        Block(
            models or block.models,
            replications or block.replications,
            [_size(text) for text in sizes] if sizes else block.sizes,
            methods or block.methods,
            block.scale,
        )
        for block in PRESETS[preset]
    ]
    # Where blocks come to overlap, the first sets the number of replications.
    cells: dict[tuple[str, int, int, str], int] = {}
    for block in blocks:
        for cell in _cells(block):
            cells.setdefault(cell, block.replications)
    batches = []
    for (model, patients, steps, method), count in cells.items():
        seeds, length = range(seed, seed + count), max(1, _BATCH_STEPS[method] // (patients * steps))
        batches += [
            Batch(model, patients, steps, method, seeds[i : i + length]) for i in range(0, count, length)
        ]
    return batches


def _cells(block: Block) -> Iterable[tuple[str, int, int, str]]:
    for name in block.models:
        model = find_model(name)
        for size in block.sizes or [(block.scale * model.patients, model.steps)]:
            for method in block.methods:
                yield name, *size, method


def _size(text: str) -> Size:
    match = re.fullmatch(r"([1-9]\d*)[x×]([1-9]\d*)", text.strip().lower())
    if not match:
        raise InputError(f"{text!r} is not a size. Give patients and steps, such as 6x450.")
    return int(match[1]), int(match[2])
