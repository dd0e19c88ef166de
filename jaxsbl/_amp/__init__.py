"""Vector AMP, under a learned distribution of γ."""
