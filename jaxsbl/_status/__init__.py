"""Whether a solver's answer can be trusted."""
