"""Standard problems, ready to solve."""

from ._api.gallery import bespalov_xu, cookies, darcy, fichera, heat_block, l_shape, slit, unit_square

__all__ = ["bespalov_xu", "cookies", "darcy", "fichera", "heat_block", "l_shape", "slit", "unit_square"]
