# Settings that scripts/run and scripts/build-firedrake share.

firedrake_version=2026.10.0
petsc_version=3.26.0  # Firedrake pins petsc4py to exactly this release

allow_mpi() {
    export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
    # Open MPI otherwise refuses more ranks than cores, and refuses root, as in a container.
    export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe:-1}
    export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
    if [ "$(id -u)" -eq 0 ]; then
        export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    fi
}
