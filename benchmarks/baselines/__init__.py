"""The methods that the paper compares with, written from their published equations. All are for real float64 data."""

from .adaptive import madgamp
from .dense import dense_em, tmsbl
from .swept import swamp

__all__ = ["dense_em", "madgamp", "swamp", "tmsbl"]
