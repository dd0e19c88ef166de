"""Learning by gradient, built on the public functions."""
