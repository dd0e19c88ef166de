"""Which solver runs, when it falls back, and when an answer is trusted."""
