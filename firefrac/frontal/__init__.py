"""Multifrontal elimination of symmetric systems with several fields at each node.

It gives determinants, solutions, and the inverse on the matrix's own pattern, each for about the
cost of a factorisation. petsc4py has no call for the last.
"""
