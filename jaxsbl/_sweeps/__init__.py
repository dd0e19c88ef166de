"""Monte Carlo sweeps."""

from ._result import SweepResult
from ._run import load_sweep, sweep

__all__ = ["SweepResult", "load_sweep", "sweep"]
