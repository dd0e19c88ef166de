"""The sampler's rival for a dense x: one Gaussian prior for all coefficients, whose posterior is exact.

`choice.py` says whether such a prior has more evidence than the sampler's, and `fit.py` then gives the answer.
"""
