"""Matrices and blocks in files. All of these functions are collective."""

from .load import has_rhs, load_block, load_matrix
from .save import check_block_output, save_block

__all__ = ["check_block_output", "has_rhs", "load_block", "load_matrix", "save_block"]
