"""Algebraic multigrid on whole blocks: the hierarchy, and the V-cycle."""
