"""Numerics, control flow, compilation and memory. Nothing here knows of sparse recovery."""
