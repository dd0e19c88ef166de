"""Turn whatever stands for A into an operator."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from .._core.prepared import Prepared, is_dense, unprepared
from .._numerics.arrays import as_inexact, as_numbers, check_range, is_traced, with_precision, working_dtype
from .._numerics.compile import compiled
from .._numerics.memory import require_room_to_factorise
from ..operators import Dense, Operator, Sparse
from ..operators._checks import WRONG_ADJOINT, given_adjoints, has_true_adjoints
from ..operators._matrices import is_sparse
from ..operators._on_host import HostOperator, is_host_operator


def matrix(a: Any, *other_dtypes: DTypeLike, borrow: bool = False) -> Operator | Prepared:
    """A as an operator. A matrix takes the wider of its own precision and the others.

    One that is needed only for this call may `borrow` the memory of a NumPy array.
    """
    if isinstance(a, Prepared):
        return a
    if isinstance(a, Operator):
        return _with_true_adjoint(a)
    if is_sparse(a):
        a = a.to_bcoo() if hasattr(a, "to_bcoo") else a
        return Sparse(a.astype(with_precision(a.dtype, working_dtype(a.dtype, *other_dtypes))))
    if is_host_operator(a):
        host = HostOperator(a, working_dtype(a.dtype, *other_dtypes))
        return Dense(host.matrix()) if is_dense(host) else host
    if callable(a) and not hasattr(a, "shape"):  # Flax's parameters are callable too
        raise ValueError("A is a function: wrap it as jaxsbl.FunctionOperator(matvec, shape, dtype).")
    a = as_numbers("A", a)
    if a.ndim != 2 or not a.size:
        hint = {1: " For one column pass A[:, None].", 3: " For a batch use jax.vmap."}.get(a.ndim, "")
        raise ValueError(f"A must be an (M, N) matrix with at least one entry, but has shape {a.shape}.{hint}")
    real = working_dtype(a.dtype, *other_dtypes)
    require_room_to_factorise(a.shape, with_precision(a.dtype, real), beside=a)
    check_range("A", a, real)
    return Dense(as_inexact("A", a, real, borrow=borrow))


def dictionaries(a: Any, *other_dtypes: DTypeLike) -> Inexact[Array, "f m n"]:
    if isinstance(a, list | tuple) and a and not np.isscalar(a[0]):
        each = [unprepared(matrix(one, *other_dtypes)) for one in a]
        if len(shapes := {one.shape for one in each}) > 1:
            cause = "To even out the rows, pad with zeros and give those an infinite variance."
            raise ValueError(f"The dictionaries must all have one shape, not {sorted(shapes)}. {cause}")
        require_room_to_factorise(each[0].shape, each[0].dtype, len(each))
        return jnp.stack([one.to_dense() for one in each])
    blocks = None if isinstance(a, Operator | Prepared) else as_numbers("A", a)
    if blocks is None or blocks.ndim != 3 or not blocks.size:
        shape = (a if blocks is None else blocks).shape
        raise ValueError(f"A must be (F, M, N) or a list of F matrices, but has shape {shape}. For one, use tsbl.")
    real = working_dtype(blocks.dtype, *other_dtypes)
    require_room_to_factorise(blocks.shape[1:], with_precision(blocks.dtype, real), len(blocks), beside=blocks)
    check_range("A", blocks, real)
    return as_inexact("A", blocks, real, borrow=True)


_has_true_adjoints = compiled(has_true_adjoints)


def _with_true_adjoint(a: Operator) -> Operator:
    """Under a transformation, the status reports a wrong one instead."""
    if given_adjoints(a) and not is_traced(true := _has_true_adjoints(a)) and not np.asarray(true):
        raise ValueError(WRONG_ADJOINT)
    return a
