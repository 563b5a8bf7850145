"""Random fields and data, with their covariances and posteriors by dense algebra."""

import warnings
from math import gamma, pi
from typing import NamedTuple

import numpy as np
from eigen import Eigen, matrix, whole
from firedrake import (
    Constant,
    DirichletBC,
    ExtrudedMesh,
    Function,
    FunctionSpace,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitIcosahedralSphereMesh,
    VertexOnlyMesh,
    assemble,
    conditional,
    ds,
    interpolate,
)
from helpers import dense
from studies.domains import box, irregular, l_shape

from firefrac import AccuracyWarning, MaternField
from firefrac.meshes.cells import nodal_values

#: Each kind's mesh, for a size of 1, and its degree.
KINDS = {
    "interval": (lambda n: irregular(1, 60 * n), 1),
    "cubic interval": (lambda n: irregular(1, 15 * n), 3),
    "square": (lambda n: irregular(2, 14 * n), 1),
    "quadratic L": (lambda n: l_shape(4 * n), 2),
    "cube": (lambda n: irregular(3, 3 + 2 * n), 1),
    "quadrilaterals": (lambda n: irregular(2, 6 * n, quadrilateral=True), 2),
    "prisms": (lambda n: ExtrudedMesh(irregular(2, 5 * n), 4), 1),
    "sphere": (lambda n: UnitIcosahedralSphereMesh(1 + n), 1),
    "torus": (lambda n: PeriodicUnitSquareMesh(12 * n, 12 * n), 1),
    "hexahedra": (lambda n: box(3, 2 + 2 * n, hexahedral=True), 1),
}


def reading(V, points):
    """Return the matrix of the basis at some points, by Firedrake's own interpolation."""
    cloud = VertexOnlyMesh(V.mesh(), points)
    at, ordered = FunctionSpace(cloud, "DG", 0), FunctionSpace(cloud.input_ordering, "DG", 0)
    return matrix_of(interpolate(TrialFunction(at), ordered)) @ matrix_of(
        interpolate(TrialFunction(V), at)
    )


def matrix_of(interpolation):
    petsc = assemble(interpolation).petscmat
    return np.concatenate(petsc.comm.tompi4py().allgather(dense(petsc)))


def inside(mesh, rng, count):
    """Return random points of random cells."""
    cells = np.concatenate(mesh.comm.allgather(nodal_values(mesh.coordinates)))
    cells = cells[np.lexsort(cells.mean(axis=1).round(9).T)][rng.integers(len(cells), size=count)]
    return np.einsum("pn,png->pg", rng.dirichlet(np.ones(cells.shape[1]), count), cells)


class Exact(NamedTuple):
    log_likelihood: float
    coefficients: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    @property
    def covariance(self):
        return self.root @ self.root.T

    def variances(self, A):
        return np.sum((A @ self.root) ** 2, axis=1)


def conditioned(root, A, values, noise, covariates=None):
    """Return the posterior for the covariance ``root @ root.T``, in a form that does not cancel."""
    X = np.zeros((len(values), 0)) if covariates is None else covariates
    noise = np.full(len(values), noise)
    left, sizes, right = np.linalg.svd(A @ root / noise[:, None])
    of_data, of_modes = (np.pad(sizes, (0, len(x) - len(sizes))) for x in (left, right))
    whiten = left.T / np.sqrt(1 + of_data**2)[:, None] / noise
    beta = np.linalg.lstsq(whiten @ X, whiten @ values)[0]
    white, k = whiten @ (values - X @ beta), len(sizes)
    value = white @ white + np.sum(np.log(2 * pi * noise**2) + np.log1p(of_data**2))
    half = root @ right.T / np.sqrt(1 + of_modes**2)
    return Exact(-value / 2, beta, half[:, :k] @ (sizes * white[:k]), half)


class Drawn:
    """A random field on a mesh of some kind, the ``root`` of its covariance, and data."""

    def __init__(self, kind, seed, size=1, varies=None, most=800, **chosen):
        rng = np.random.default_rng([seed, list(KINDS).index(kind)])
        make, degree = KINDS[kind]
        mesh, unit = make(size), 10 ** rng.uniform(-3, 5)
        dim, walled = mesh.topological_dimension, kind not in ("sphere", "torus")
        mesh.coordinates.dat.data[:] *= unit
        self.V = V = FunctionSpace(mesh, "CG", degree)
        x, cells = SpatialCoordinate(mesh)[0] / Constant(unit), FunctionSpace(mesh, "DG", 0)
        nu = rng.choice([np.exp(rng.uniform(-2.3, 1.6)), rng.integers(1, 8) / 2], p=[0.7, 0.3])
        nu += rng.choice([0, 1e-3, -1e-3, 1e-7, -1e-7], p=[0.6, 0.1, 0.1, 0.1, 0.1])
        length, sigma = unit * 10 ** rng.uniform(-1.2, 0.3), 10 ** rng.uniform(-4, 4)
        varies, contrast = (
            rng.random() < 0.4 if varies is None else varies,
            10 ** rng.uniform(0, 1.5),
        )
        nu, contrast = chosen.get("nu", nu), chosen.get("contrast", contrast)
        varies |= "contrast" in chosen
        shares = conditional(x < 0.45, Constant(1 / contrast if varies else 1), 1)
        lengths = Function(cells).interpolate(Constant(length) * shares)
        tensor = np.eye(mesh.geometric_dimension)
        if kind != "sphere" and rng.random() < 0.5:
            axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
            tensor = axes * 10 ** rng.uniform(-1, 1, dim) @ axes.T
        bcs = (
            [DirichletBC(V, 0, 1 if kind != "quadratic L" else "on_boundary")]
            if walled and rng.random() < 0.3
            else []
        )
        beta = 10 ** rng.uniform(-1, 2) / unit
        robin = walled and not bcs and not mesh.extruded and rng.random() < 0.4
        self.summary = f"{kind}, nu={nu:.8g}, length={length / unit:.2g}"
        self.summary += f", contrast={contrast:.3g}" * bool(varies)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            self.field = MaternField(
                V,
                nu,
                lengths,
                sigma,
                seed,
                bcs=bcs,
                diffusion=Constant(tensor),
                robin={"on_boundary": beta} if robin else None,
            )

        kappa_squared = Constant(8 * nu) / lengths**2
        walls = [(Constant(beta), ds)] * bool(robin)
        oracle = Eigen(V, bcs, Constant(tensor), kappa_squared, walls)
        size = (
            gamma(nu + dim / 2) / gamma(nu) * (4 * pi) ** (dim / 2) * np.linalg.det(tensor) ** 0.5
        )
        weight = Function(cells).interpolate(kappa_squared ** Constant(nu / 2))
        weighted = matrix(weight * TrialFunction(V) * TestFunction(V) * oracle.dx)
        modes, powers = oracle.modes, oracle.values ** -(nu / 2 + dim / 4)
        self.root = sigma * size**0.5 * modes * powers @ (modes.T @ weighted @ modes)

        count = min(int(10 ** rng.uniform(0.7, 2.9)), most)
        self.points = inside(mesh, rng, count)
        if kind == "quadrilaterals":  # of which Firedrake itself puts a few into the wrong cell
            places = whole(Function(V).interpolate(x * Constant(unit)))
            self.points = self.points[
                np.isclose(reading(V, self.points) @ places, self.points[:, 0])
            ]
        self.points[-1], count = self.points[0], len(self.points)
        self.reading, ratio = reading(V, self.points), 10 ** rng.uniform(-4, 1)
        self.noise = sigma * ratio * 3 ** (rng.integers(2) * rng.uniform(-1, 1, count))
        self.covariates = np.column_stack([np.ones(count), self.points[:, 0]])[:, : rng.integers(3)]
        self.values = self.reading @ self.root @ rng.normal(size=len(powers))
        self.values += self.noise * rng.normal(size=count) + 100 * sigma * self.covariates[
            :, :1
        ].sum(axis=1)
        self.summary += f", {count} points, noise={ratio:.1g}"

    def errors(self, method):
        """Return those of the likelihood, and the relative ones of the mean and the variances."""
        exact = conditioned(self.root, self.reading, self.values, self.noise, self.covariates)
        data = self.points, self.values, self.noise, self.covariates
        posterior = self.field.condition(*data, method=method)
        prior, variance = np.sum(self.root**2, axis=1), np.diag(exact.covariance)
        free, A = prior > 0, self.reading
        A = A[: None if posterior.method == "factors" else 5]
        means, variances = posterior.predict(self.points[: len(A)])
        there = exact.variances(A)
        found = [whole(x) for x in (self.field.variance(), posterior.variance(), posterior.mean)]
        assert not np.any(np.array(found)[:, ~free])
        return {
            "likelihood": abs(posterior.log_likelihood - exact.log_likelihood),
            "prior": abs(found[0][free] / prior[free] - 1).max(),
            "variance": abs(found[1][free] / variance[free] - 1).max(),
            "predicted variance": np.max(abs(variances - there) / (there + 1e-300)),
            "mean": abs(found[2] - exact.mean).max() / prior.max() ** 0.5,
            "predicted mean": abs(means - A @ exact.mean).max() / prior.max() ** 0.5,
            "trend": abs(self.covariates @ (posterior.coefficients - exact.coefficients)).max()
            / prior.max() ** 0.5,
        }


def predict_by_products(monkeypatch):
    """Keep predictions from turning to factors, which are the quicker on small meshes."""
    monkeypatch.setattr("firefrac.matern.methods.factors_cost", lambda *given: np.inf)


def assert_accurate(drawn, method="factors"):
    errors = drawn.errors(method)
    limits = dict.fromkeys(errors, 1e-3) | {"likelihood": 0.01, "prior": 0.01}
    if method != "factors":  # which has no finer factors at hand than the variances ask for
        limits |= {"variance": 0.01, "predicted variance": 0.01}
    assert all(errors[name] <= limits[name] for name in errors), (drawn.summary, errors)
