"""A field's covariance before any measurement."""

from typing import NamedTuple

from .frame import Frame
from .user_covariance import Covariance


class Prior(NamedTuple):
    covariance: Covariance
    """It takes coordinates in the frame."""
    frame: Frame | None = None
    nugget: float = 0.0
    """The variance that is uncorrelated in space. It is no part of the field, and adds to a measurement's noise."""
