"""The version, kept here so that a checkout knows it without being installed, and the optional dependencies."""

import contextlib
from collections.abc import Iterator

__version__ = "0.4.0"


@contextlib.contextmanager
def needs(extra: str) -> Iterator[None]:
    """Turn a failed import into an error that names the install command."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of jaxsbl needs {error.name}, from the '{extra}' extra. "
            f'In a clone of jaxsbl, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
