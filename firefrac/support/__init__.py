"""What all parts lean on: MPI, messages, files, and the lives of PETSc's objects."""
