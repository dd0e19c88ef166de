"""M-steps: rules that update γ, σ² and β from an E-step's moments."""

from .base import Hold, Rule
from .classic import EM, MacKay
from .pace import Pace
from .prune import Prune
from .search import BlendedSearch
from .tied import for_groups

__all__ = ["EM", "BlendedSearch", "Hold", "MacKay", "Pace", "Prune", "Rule", "for_groups"]
