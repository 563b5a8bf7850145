"""Files for ParaView."""

from pathlib import Path

from firedrake import Function, VTKFile

from ..meshes.cells import broken_space
from ..solving.solution import Solution
from ..support.parallel import raising_together


def write(solution: Solution, path: Path) -> None:
    """Do :meth:`Solution.write`. In an ensemble, the first member writes."""
    if path.suffix != ".pvd":
        raise ValueError(f"path must end in .pvd, as {path.with_suffix('.pvd')} does.")
    mesh, world = solution.u.function_space().mesh(), solution.history._comm
    # VTKFile makes its folder on one rank, and would leave the others waiting if that failed.
    with raising_together(world):
        if world.rank == 0:
            path.with_suffix("").mkdir(parents=True, exist_ok=True)
            path.touch()
    solution.history.to_csv(path.with_suffix(".csv"))
    fields = [solution.u] + ([] if solution.indicators is None else [solution.indicators])
    if solution.problem is not None:
        for name in ("f", "diffusion", "reaction"):
            data = getattr(solution.problem, name)
            fields.append(
                Function(broken_space(mesh, 0, data.ufl_shape), name=name).interpolate(data)
            )
    with raising_together(world):
        if mesh.comm.bcast(world.rank) == 0:
            VTKFile(str(path), comm=mesh.comm).write(*fields)
