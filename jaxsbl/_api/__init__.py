"""The entry points, the checks on their arguments, and the default's policy."""
