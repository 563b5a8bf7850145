"""What firefrac needs of a mesh: checks, cell data, quadrature, transfer and refinement."""
