"""The sampler on a large operator whose columns overlap only their neighbours.

A sweep covers the columns with small *windows*, which shift from sweep to sweep. Each window is redrawn by the matrix
sampler's moves, given a draw of x outside it. Windows that lie far apart make one *turn*, and share the product that
renews the residual. All share one prior and one cooling σ². In shapes, w counts the columns of a window.
"""
