"""The paper's test problems, and the measures of success. All work under `jit` and `vmap`."""

from .._pickling import publish
from ._instances import FAMILIES, Instance, draw
from ._matrices import correlated_matrix, iid_matrix, ill_conditioned_matrix, low_rank_matrix, nonzero_mean_matrix
from ._metrics import cost, decibels, genie, nmse, tnmse
from ._signals import add_noise, ar1_frames, bernoulli_gaussian, sparse_signal

__all__ = [
    "FAMILIES",
    "Instance",
    "add_noise",
    "ar1_frames",
    "bernoulli_gaussian",
    "correlated_matrix",
    "cost",
    "decibels",
    "draw",
    "genie",
    "iid_matrix",
    "ill_conditioned_matrix",
    "low_rank_matrix",
    "nmse",
    "nonzero_mean_matrix",
    "sparse_signal",
    "tnmse",
]

publish(globals())
