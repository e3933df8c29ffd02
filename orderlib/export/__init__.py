"""Export a cohort's transitions as the arrays of d3rlpy's MDPDataset. `pipeline.py` lists the stages."""

from orderlib.export.pipeline import export_transitions
from orderlib.export.rewards import Columns, Reward, glucose_reward
from orderlib.export.transitions import Transitions, build_transitions

__all__ = ["Columns", "Reward", "Transitions", "build_transitions", "export_transitions", "glucose_reward"]
