"""M-steps: rules that update γ, σ² and β from an E-step's moments."""

from .base import Hold, Rule
from .classic import EM, MacKay
from .prune import Prune
from .relaxation import Relaxation
from .search import BlendedSearch
from .tied import for_groups

__all__ = ["EM", "BlendedSearch", "Hold", "MacKay", "Prune", "Relaxation", "Rule", "for_groups"]
