"""Multifrontal elimination of symmetric systems with several fields at each node.

It gives determinants, solutions, and the inverse on the matrix's own pattern, each for about the
cost of a factorisation. PETSc's solvers lack the last: MUMPS takes a solve for each column of the
inverse, and returns them all to one rank.
"""
