"""Problems drawn at random on intervals, rectangles and boxes, each with a reference solution."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from firedrake import (
    COMM_WORLD,
    BoxMesh,
    Constant,
    DirichletBC,
    FunctionSpace,
    IntervalMesh,
    RectangleMesh,
)

import firefrac

from .separable import Jump, Peak, Product, Separable, Wave, dirac, lowest_eigenvalue
from .series import Series

#: The dofs limit of a run, by dimension.
MAX_DOFS = {1: 3000, 2: 20_000, 3: 6000}
#: The share of that limit within which the tolerance is known to be reached.
MARGIN = 1 / 3
#: Beyond this condition number, rounding moves the lowest mode by more than 1e-4 of itself.
MAX_CONDITION = 1e12
#: The top eigenvalue of an interval of unit length, by degree from 1.
TOPS = (12, 60, 170, 380, 739, 1303)
KINDS = ("smooth", "wavy", "peaked", "jumping")


@dataclass(frozen=True)
class Draw:
    """One problem. Most fields are the arguments of :class:`studies.separable.Separable`.

    Attributes
    ----------
    diagonal
        That of ``RectangleMesh``, and empty in other dimensions.
    kind
        What the data is: smooth, wavy, peaked or jumping.
    tightness
        Where the tolerance lies, from 0 for the loosest to 1 for the tightest.
    squeeze
        How many times tighter it is then made, so that it may be out of reach.
    points, norm, layers, max_degree
        The arguments ``point_sources``, ``norm``, ``layers`` and ``max_degree``.
    relative
        Whether the tolerance is given as ``rtol``.
    """

    seed: int
    index: int
    sides: tuple[float, ...]
    cells: tuple[int, ...]
    diagonal: str
    degree: int
    s: float
    dirichlet: tuple[int, ...]
    diffusion: tuple[float, ...]
    reaction: float
    kind: str
    data: tuple[Product, ...]
    tightness: float
    points: tuple[tuple[tuple[float, ...], float], ...] = ()
    norm: str = "L2"
    layers: bool | None = None
    relative: bool = False
    max_degree: int | None = None
    squeeze: float = 1.0

    def __str__(self) -> str:
        return f"seed {self.seed} problem {self.index}"

    @property
    def dim(self) -> int:
        return len(self.sides)

    @property
    def dofs(self) -> int:
        """The dofs of the first mesh."""
        return _dofs(self.cells, self.degree, self.diagonal)

    @property
    def max_dofs(self) -> int:
        return MAX_DOFS[self.dim]

    @property
    def condition(self) -> float:
        """The top eigenvalue after uniform refinement to the dofs limit, over the lowest one."""
        shrink = (self.max_dofs / self.dofs) ** (1 / self.dim)
        widths = np.divide(self.sides, self.cells) / shrink
        top = TOPS[self.degree - 1] * np.sum(self.diffusion / widths**2) + self.reaction
        return top / lowest_eigenvalue(self.sides, self.dirichlet, self.diffusion, self.reaction)

    def describe(self) -> str:
        """Return a line that says what the problem is."""

        def show(numbers: Sequence[float], between: str = ", ") -> str:
            return between.join(f"{number:.3g}" for number in numbers)

        data = " + ".join(
            " ".join(
                [f"{amplitude:.3g}"]
                + [f"{type(f).__name__}({show(vars(f).values())})" for f in factors]
            )
            for amplitude, factors in self.data
            if amplitude
        )
        return (
            f"sides {show(self.sides, ' x ')}, cells {show(self.cells, ' x ')}"
            f"{self.diagonal and ' ' + self.diagonal}, P{self.degree}, s {self.s:.3g}, "
            f"Dirichlet ({show(self.dirichlet)}), diffusion ({show(self.diffusion)}), "
            f"reaction {self.reaction:.3g}, {self.kind} f = {data}"
            + "".join(f" + {q:.3g} at ({show(x)})" for x, q in self.points)
            + f", {self.norm}, layers {self.layers}, {'rtol' if self.relative else 'tol'}"
            + f", max_degree {self.max_degree}" * bool(self.max_degree)
        )

    def truth(self) -> Separable | Series:
        """Return the reference solution."""
        data = [product for product in self.data if product[0]]
        data += [dirac(self.sides, *source) for source in self.points]
        kind = Series if self.norm == "energy" else Separable
        return kind(self.sides, data, self.s, self.dirichlet, self.diffusion, self.reaction)

    def other_data(self, rng: np.random.Generator) -> list[Product]:
        """Return new data of any kind for the same box."""
        return _data(rng, str(rng.choice(KINDS)), self.cells)

    def expression(self, data: Sequence[Product], mesh: Any) -> Any:
        """Return data as a formula on a mesh of the box."""
        # With every number in a Constant, all draws of a kind share their kernels.
        unit = [x / Constant(side) for x, side in zip(ufl.SpatialCoordinate(mesh), self.sides)]
        return sum(
            Constant(amplitude) * math.prod(map(_expression, factors, unit))
            for amplitude, factors in data
        )

    def problem(self, comm: Any = COMM_WORLD) -> firefrac.FractionalProblem:
        """Return the problem on its first mesh."""
        options = {"diagonal": self.diagonal} if self.diagonal else {}
        maker = (IntervalMesh, RectangleMesh, BoxMesh)[self.dim - 1]
        mesh = maker(*self.cells, *self.sides, comm=comm, **options)
        V = FunctionSpace(mesh, "CG", self.degree)
        return firefrac.FractionalProblem(
            V,
            self.expression(self.data, mesh),
            self.s,
            bcs=DirichletBC(V, 0, self.dirichlet) if self.dirichlet else None,
            diffusion=Constant(np.diag(self.diffusion) if self.dim > 1 else self.diffusion[0]),
            reaction=Constant(self.reaction),
            point_sources=self.points,
        )


def draw(seed: int, index: int, most_degree: int = 3) -> Draw:
    """Return the problem that a seed and an index stand for."""
    rng = np.random.default_rng([seed, index])
    dim = int(rng.choice([1, 2, 3], p=[0.25, 0.5, 0.25]))
    degree = int(rng.integers(1, most_degree + 1))
    diagonal = str(rng.choice(["left", "right", "crossed"])) if dim == 2 else ""
    # Most first meshes leave room for a uniform refinement, so that tolerances can be tight.
    most = MARGIN * MAX_DOFS[dim] / (2**dim if rng.random() < 0.8 else 1)
    while True:
        cells = tuple(round(40 ** _share(rng)) for _ in range(dim))
        if _dofs(cells, degree, diagonal) <= max(most, (degree + 1) ** dim):
            break

    scale = 10 ** rng.uniform(-3, 3) if rng.random() < 0.5 else 1.0
    sides = [1.0] + [1e-4 ** _share(rng) if rng.random() < 0.6 else 1.0 for _ in range(dim - 1)]
    contrast = 1e6 ** (_share(rng) * rng.choice([-1, 1])) if rng.random() < 0.5 else 1.0
    diffusion = [contrast, 1.0, contrast ** _share(rng)][:dim]
    held = 1.0 if rng.random() < 0.3 else 0.5
    dirichlet = tuple(side for side in range(1, 2 * dim + 1) if rng.random() < held)
    reacts = rng.random() < 0.4 or not dirichlet
    reaction = 1e-2 * 1e10 ** _share(rng) / scale**2 if reacts else 0.0

    kind = str(rng.choice(KINDS, p=[0.2, 0.25, 0.3, 0.25]))
    size = 10 ** rng.uniform(-6, 6) if rng.random() < 0.5 else 1.0
    plain = Draw(
        seed,
        index,
        sides=tuple((scale * rng.permutation(sides)).tolist()),
        cells=cells,
        diagonal=diagonal,
        degree=degree,
        s=0.1 + 0.9 * _share(rng),
        dirichlet=dirichlet,
        diffusion=tuple(rng.permutation(diffusion).tolist()),
        reaction=reaction,
        kind=kind,
        data=tuple((size * a, tuple(factors)) for a, factors in _data(rng, kind, cells)),
        tightness=_share(rng),
    )
    return _with_options(plain, rng, size)


def _with_options(plain: Draw, rng: np.random.Generator, size: float) -> Draw:
    """Return a problem that may have point sources, or be measured or refined in another way."""
    dim, chance = plain.dim, rng.random(4)
    drawn = replace(plain, relative=bool(chance[0] < 0.3), layers=True if chance[1] < 0.3 else None)
    # Nearer to d / 4 no mesh would make much of the error go away.
    if chance[2] < 0.35 and plain.s > dim / 4 + 0.08:
        places = rng.random((rng.integers(1, 5), dim))
        on_lines = np.rint(places * plain.cells) / plain.cells
        places = np.where(rng.random(places.shape) < 0.3, on_lines, places)
        if rng.random() < 0.3:  # a tight cluster
            places = (places[0] + (places - places[0]) * 1e-4 ** rng.random()).clip(0, 1)
        strengths = size * math.prod(plain.sides) * rng.choice([1, 1, -1, 0.1], len(places))
        points = zip(map(tuple, (places * plain.sides).tolist()), strengths.tolist())
        return replace(drawn, points=tuple(points))
    # The series has too few modes for peaks, and in 3D for waves.
    if chance[3] < 0.35 and plain.kind != "peaked" and (dim < 3 or plain.kind != "wavy"):
        return replace(drawn, norm="energy")
    return drawn


def kept(seed: int, most_degree: int = 3) -> Iterator[Draw]:
    """Yield a seed's problems in order, without those that double precision cannot hold."""
    problems = (draw(seed, index, most_degree) for index in itertools.count())
    return (problem for problem in problems if problem.condition <= MAX_CONDITION)


def with_max_degree(drawn: Any, tight: bool = False) -> Any:
    """Return a box or a polytope that, one time in two, starts from degree 1 and may raise that.

    On a box its tolerance is still the one for its own degree. If it is to be ``tight``, it always
    starts so, and its tolerance is 10 to 1,000 times less.
    """
    rng = np.random.default_rng([drawn.seed, drawn.index, 3])
    if tight and isinstance(drawn, Draw):
        return replace(drawn, max_degree=8, squeeze=10 ** rng.uniform(1, 3))
    return replace(drawn, max_degree=int(rng.integers(6, 9))) if rng.random() < 0.5 else drawn


def started(drawn: Any) -> Any:
    """Return a box or a polytope at the degree that its run starts from."""
    return replace(drawn, degree=1) if drawn.max_degree else drawn


def _share(rng: np.random.Generator) -> float:
    """Return a uniform number from 0 to 1, except that each end comes one time in eight."""
    return float(np.clip(rng.uniform(-1 / 6, 7 / 6), 0, 1))


def _dofs(cells: Sequence[int], degree: int, diagonal: str) -> int:
    crossing = degree**2 * math.prod(cells) if diagonal == "crossed" else 0
    return math.prod(degree * count + 1 for count in cells) + crossing


def _data(rng: np.random.Generator, kind: str, cells: Sequence[int]) -> list[Product]:
    dim = len(cells)
    # One axis has the feature for certain, and each of the others by chance.
    chosen = (np.arange(dim) == rng.integers(dim)) | (rng.random(dim) < 0.5)

    def wave(half_waves: float) -> Wave:
        # Whole numbers make the symmetries that hide errors from an estimator.
        if rng.random() < 0.6:
            return Wave(max(1, round(half_waves)), float(rng.choice([-0.5, -0.5, 0])))
        return Wave(half_waves, rng.uniform(0, 2))

    def place(count: int) -> float:
        on_a_line = count > 1 and rng.random() < 0.4
        return int(rng.integers(1, count)) / count if on_a_line else rng.uniform(0.02, 0.98)

    smooth = [wave(rng.uniform(0.5, 2)) if rng.random() < 0.5 else Wave() for _ in cells]
    if kind == "smooth":
        return [(1.0, smooth)]
    if kind == "wavy":
        most = (80, 40, 12)[dim - 1]
        for axis in np.flatnonzero(chosen):
            in_step = cells[axis] * int(rng.integers(1, 3))
            aliased = 3 <= in_step <= most and rng.random() < 0.4
            smooth[axis] = wave(in_step if aliased else 3 * (most / 3) ** _share(rng))
        return [(1.0, smooth)]
    if kind == "jumping":
        jumps = [
            Jump(place(n), *rng.permutation([1, rng.choice([-1, 0, 0.5])]).tolist()) for n in cells
        ]
        return [(1.0, [j if on else replace(j, left=1, right=1) for j, on in zip(jumps, chosen)])]
    width = 0.1 * 1e-3 ** _share(rng)
    # The peak's height runs from that of a unit norm to that of a unit mass.
    height = width ** (-dim * rng.uniform(0.5, 1))
    return [(float(rng.random() < 0.5), smooth), (height, [Peak(place(n), width) for n in cells])]


def _expression(factor: Wave | Peak | Jump, x: Any) -> Any:
    match factor:
        case Wave(half_waves, phase):
            return ufl.cos(Constant(np.pi * half_waves) * x + Constant(np.pi * phase))
        case Peak(centre, width):
            return ufl.exp(-(((x - Constant(centre)) / Constant(width)) ** 2) / 2)
        case Jump(place, left, right):
            return ufl.conditional(x < Constant(place), Constant(left), Constant(right))
