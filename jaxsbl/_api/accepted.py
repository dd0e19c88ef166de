"""What the public functions accept."""

from collections.abc import Callable
from typing import Any, Literal, Protocol

from numpy.typing import ArrayLike

from .._core.matrix import Prepared
from ..observations import Counts, Intervals, Signs
from ..operators import Operator


class SparseMatrix(Protocol):
    """A SciPy sparse matrix, or JAX's `BCOO` or `BCSR`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def todense(self) -> Any: ...


class LinearOperator(Protocol):
    """An operator that runs on the host, such as SciPy's or PyLops's."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def matvec(self, x: Any, /) -> Any: ...

    def rmatvec(self, y: Any, /) -> Any: ...


MatrixLike = ArrayLike | SparseMatrix | Operator | LinearOperator | Prepared
Measurements = ArrayLike | Signs | Intervals | Counts
NoiseLike = ArrayLike | Literal["per-row"] | None
GroupsLike = int | ArrayLike | None  # the size of consecutive blocks, or a label for each column
Gradient = Literal["implicit", "unrolled"]
ProgressLike = bool | Callable[[int, float], None]
