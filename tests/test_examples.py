"""Every example, and the code in the README and the manual, runs and does what it says."""

import ast
import doctest
import re
import runpy
import sys
import textwrap
import tomllib
import warnings
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from unittest import mock

import firedrake
import irksome  # noqa: F401 (now, since its import fails once a form has been compiled)
import numpy as np
import pytest
from helpers import DIRECT, ROOT, Dense, distance, l2, run
from matplotlib import pyplot
from pytools.persistent_dict import CollisionWarning
from scipy.io import netcdf_file
from scipy.linalg import eigh_tridiagonal
from studies import exact
from studies.round import Shells, radial
from studies.separable import Separable, Wave, dirac
from studies.series import Series

import firefrac

SMALL = {
    "allen_cahn": ["--cells=24", "--end=5"],
    "aquifer": ["--rtol=0.1"],
    "checkerboard": ["--tol=1e-2"],
    "checkerboard_3d": ["--tol=2e-2"],
    "goal": ["--rtol=1e-2"],
    "heat": ["--cells=12"],
    "inversion": ["--cells=10", "--gtol=1e-2"],
    "kriging": ["--cells=24"],
    "l_shape": ["--tol=2e-3"],
    "matern": ["--cells=32"],
    "sines": ["--tol=5e-3"],
    "sines_3d": ["--cells=6"],
    "sphere": ["--level=4", "--tol=5e-3"],
    "torus": ["--size=0.3", "--tol=4e-2"],
}


@pytest.fixture
def example(folder, monkeypatch, capfd):
    """Run an example at a small size, and return its variables and what it printed."""

    def run_example(name):
        monkeypatch.setattr(sys, "argv", [name, *SMALL[name]])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py")), capfd.readouterr().out

    monkeypatch.chdir(folder)
    yield run_example
    pyplot.close("all")


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern + r" (-?[\d.]+)", text)]


def is_drawn(path):
    """Return whether a good part of a picture is in colour."""
    return np.mean(np.ptp(pyplot.imread(path)[..., :3], axis=2) > 0.1) > 0.1


def test_all_examples_are_tested():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == set(SMALL)


@pytest.mark.parametrize("name", ["aquifer", "checkerboard", "checkerboard_3d", "torus"])
def test_adaptive_examples(name, example, folder):
    variables, _ = example(name)
    solution, arguments = variables["solution"], variables["arguments"]
    assert solution.eta <= (arguments.rtol * l2(solution.u) if name == "aquifer" else arguments.tol)
    assert "DataSet" in (folder / "output" / f"{name}.pvd").read_text()
    assert all(is_drawn(folder / "output" / f"{name}{end}") for end in (".png", "_mesh.png"))


def test_l_shape_on_two_ranks(folder):
    output = run(ROOT / "examples" / "l_shape.py", *SMALL["l_shape"], ranks=2, cwd=folder)
    assert output.count("Solution on") == 1 and "not reached" not in output
    assert len(list((folder / "output" / "l_shape").glob("*.vtu"))) == 2


def test_sines(example):
    variables, output = example("sines")
    assert 1 < numbers("efficiency", output)[-1] < 1.5
    assert variables["solution"].history.rate() == pytest.approx(-1, abs=0.15)


def test_sines_3d(example):
    bank_weiser, enriched = numbers("efficiency", example("sines_3d")[1])[:2]
    assert 1 < enriched < 1.5 < bank_weiser


def test_goal(example, folder):
    variables, output = example("goal")
    problem, (lower, upper) = variables["problem"], numbers("(?:between|and)", output)[-2:]
    oracle = Dense(problem.V, problem.bcs, problem.diffusion)(lambda lam: lam**-0.6, problem.f)
    coarse = firedrake.assemble(
        64 * variables["square"](0.75, 0.625, 0.125) * oracle * firedrake.dx
    )
    assert lower < upper < 1.021 * lower and lower == pytest.approx(coarse, rel=0.05)
    assert is_drawn(folder / "output" / "goal.png")


def test_heat_is_of_second_order(example):
    assert numbers("order", example("heat")[1]) == pytest.approx([2, 2, 2], abs=0.1)


def test_allen_cahn_loses_energy(example, folder):
    energies = numbers("energy", example("allen_cahn")[1])
    assert (
        energies[0] > energies[1] > energies[2] > 0 and energies[3] > energies[4] > energies[5] > 0
    )
    assert is_drawn(folder / "output" / "allen_cahn.png")


@pytest.mark.filterwarnings("ignore:correlation_length")
def test_matern(example, folder):
    squares = numbers("mean square", example("matern")[1])
    assert len(squares) == 6 and all(0.4 < square < 2 for square in squares)
    assert is_drawn(folder / "output" / "matern.png")


def test_inversion(example, folder):
    variables, _ = example("inversion")
    assert variables["s"] == pytest.approx(variables["true_s"], abs=0.05)
    assert variables["error"] < 0.3 and is_drawn(folder / "output" / "inversion.png")


@pytest.mark.filterwarnings("ignore:correlation_length")
def test_kriging(example, folder):
    posterior = example("kriging")[0]["posterior"]
    # These maximise the dense likelihood of the file's values, with Matérn's own kernel.
    for name, best in {"nu": 1.372, "correlation_length": 3293, "sigma": 4.135}.items():
        assert abs(posterior.parameters[name] - best) < 2 * posterior.standard_errors[name] < best
    assert is_drawn(folder / "output" / "kriging.png")


@pytest.mark.parametrize(
    "text, options",
    [
        (",x,y,z\n0,1,2,3\n1,4,6,5\n", []),
        ('\ufeff"","x","y","z"\r\n"1",1,2,3\r\n"2",4,6,5\r\n\r\n', []),
        ('site, z, x, y\n"A, B", 3, 1, 2\nC, 5, 4, 6', ["--columns", "x", "y", "z"]),
    ],
)
def test_kriging_reads_files_as_people_save_them(example, folder, monkeypatch, text, options):
    (folder / "data.csv").write_text(text, encoding="utf-8")
    monkeypatch.setattr("firefrac.fit_matern", lambda *given, **named: mock.Mock())
    monkeypatch.setitem(SMALL, "kriging", ["data.csv", *options])
    assert example("kriging")[0]["table"].tolist() == [[1, 2, 3], [4, 6, 5]]
    if options:
        monkeypatch.setitem(SMALL, "kriging", ["data.csv"])
        with pytest.raises(SystemExit):
            example("kriging")


@pytest.mark.filterwarnings("ignore:correlation_length")
def test_sphere(example, folder):
    variables, _ = example("sphere")
    assert variables["square"] == pytest.approx(variables["variance"], rel=0.25)
    assert 1 < variables["solution"].eta / variables["error"] < 2
    assert is_drawn(folder / "output" / "sphere.png")


@dataclass
class Page:
    """A page's text, and what its code made: variables, printed lines and returned solutions."""

    text: str
    variables: dict = field(default_factory=dict)
    solutions: list = field(default_factory=list)
    printed: str = ""

    def __getitem__(self, name):
        return self.variables[name]

    def claim(self, words):
        """Return the number that follows some words, as a match for all that rounds to it."""
        (number,) = re.findall(words + r" (\d+(?:\.\d+)?)", " ".join(self.text.split()))
        return pytest.approx(float(number), abs=0.5 * 10.0 ** -len(number.partition(".")[2]))


def check_readme(page):
    solution = page["solution"]
    assert 1 < solution.eta / exact.true_error(solution.u, exact.checkerboard(0.3, 2)) < 1.5
    assert page.printed.count("Solution on") == 1 and is_drawn("u.png") and is_drawn("mesh.png")


def check_tutorial(page):
    assert page.solutions[0].eta == page.claim("which here is about")
    for solution in page.solutions:
        assert 1 < solution.eta / exact.true_error(solution.u, exact.checkerboard(0.3, 2)) < 2
    m, n = np.meshgrid(*[np.arange(1, 2000, 2.0)] * 2)
    work = np.sum((8 / (np.pi**2 * m * n)) ** 2 * (4 * np.pi**2 * (m**2 + n**2)) ** -0.3)
    assert abs(page["work"] - work) < page["solution"].eta <= 5e-3  # since f has the norm 1


def check_guarantees(page):
    ones = [(1, [Wave(), Wave()])]
    truth, proven, mean = Separable([1, 1], ones, 0.6), page["proven"], page["mean"]
    assert 1 < proven.eta / exact.true_error(proven.u, truth) < 2.5
    error = np.sqrt(truth.norm**2 - 0.2 * truth.integral(ones) + 0.01)
    assert page["lower"] <= error <= page["upper"] <= 1.1 * page["lower"]
    assert mean.lower < truth.integral(ones) < mean.upper


def check_problems(page):
    u, V = page["solution"].u, page["solution"].problem.V
    diffusion = firedrake.conditional(firedrake.SpatialCoordinate(V.mesh())[1] < 0.5, 1, 1e6)
    oracle = Dense(V, [firedrake.DirichletBC(V, 0, 3)], diffusion, 2, {1: 0.5})
    assert distance(u, oracle(lambda lam: lam**-0.6, 1)) < 1e-4


def check_geometry(page):
    truths = radial(Shells(), 0.5), lambda x: x[:, 2] / np.linalg.norm(x, axis=1) / 3**0.5
    for solution, truth in zip((page["disc"], page["sphere"]), truths):
        assert 1 < solution.eta / exact.true_error(solution.u, truth) < 2


def check_layers(page):
    solution = page["solution"]
    assert 1 < solution.eta / exact.true_error(solution.u, exact.unit_box(0.1, 2)) < 1.5
    assert solution.problem.V.dim() < page.claim("ends with fewer than").expected
    assert is_drawn("whole.png") and is_drawn("layer.png")


def check_solvers(page):
    for solution in page.solutions:
        V = solution.problem.V
        oracle = Dense(V, [firedrake.DirichletBC(V, 0, "on_boundary")])
        assert distance(solution.u, oracle(lambda lam: lam**-0.5, 1)) < 0.05 * solution.eta


def check_checkpoints(page):
    first, second, loaded = page.solutions
    assert second.history[: len(first.history) - 1] == first.history[:-1]  # its last has layers
    assert len(second.history) > len(first.history) > 1
    assert loaded.history == second.history and l2(loaded.u) == pytest.approx(l2(second.u))


def check_output(page):
    first, second = page.solutions
    assert str(first) in page.printed and str(first.history) in page.printed
    assert len(Path("run.csv").read_text().splitlines()) == 1 + len(first.history)
    assert Path("run.log").read_text().count("dofs") == len(second.history)
    assert is_drawn("u.png") and is_drawn("mesh.png")


def check_operator(page):
    V, bc, x, y = (page[name] for name in ("V", "bc", "x", "y"))
    assert distance(page["f"], Dense(V, [bc])(np.ones_like, x * y)) < 1e-5 * l2(page["f"])
    u, v, w = firedrake.TrialFunction(V), firedrake.TestFunction(V), firedrake.Function(V)
    form = (firedrake.dot(firedrake.grad(u), firedrake.grad(v)) + 100 * x * u * v) * firedrake.dx
    firedrake.solve(form == v * firedrake.dx, w, bcs=bc, solver_parameters=DIRECT)
    assert distance(page["w"], w) < 1e-4 * l2(w)
    assert distance(page["rough"], Dense(V, [bc])(lambda lam: lam**-0.3, 1)) < 1e-4
    with pytest.raises(ValueError, match="closed"):
        page["brief"].solve(1)
    for found, g in (
        (page["heat"][-1], lambda lam: np.exp(-(lam**0.6))),
        (page["two_powers"], lambda lam: 1 / (lam**0.3 + 0.1 * lam**0.9)),
    ):
        assert distance(found, Dense(V, [bc])(g, x * y)) < 1e-6 * l2(x * y)


def check_forms(page):
    V, u, x, y = (page[name] for name in "Vuxy")
    assert distance(u, Dense(V, [page["bc"]])(lambda lam: lam**-0.6, 10 - u**3)) < 1e-4 * l2(u)
    oracle, dt = Dense(V, diffusion=0.01), 0.75 / 50
    waves = firedrake.cos(np.pi * x) * firedrake.cos(np.pi * y)
    phase = firedrake.Function(V).interpolate(0.3 * waves)
    for _ in range(50):
        phase.assign(oracle(lambda lam: 1 / (1 + dt * lam**0.7), phase + dt * (phase - phase**3)))
    assert distance(page["phase"], phase) < 0.01 * l2(phase)


def check_gradients(page):
    s, height, V = float(page["s"]), float(page["height"]), page["adapted"].problem.V
    assert (s, height) == pytest.approx((0.65, 2), rel=0.02)
    oracle = Dense(V, page["adapted"].problem.bcs, height)
    by_s = firedrake.assemble(oracle(lambda lam: -np.log(lam) * lam**-s, 1) * firedrake.dx)
    slopes = [slope.dat.data_ro[0] for slope in page["slopes"]]
    assert slopes == pytest.approx([by_s, -s * page["mean"] / height], rel=1e-5)


def check_matern(page):
    samples = page["samples"]
    assert np.mean([l2(sample) ** 2 for sample in samples]) == pytest.approx(2**2, rel=0.4)
    assert distance(*samples[:2]) > l2(samples[0]) / 2
    wanted = firedrake.Function(page["V"]).interpolate((1 + page["x"]) ** 2)
    assert distance(page["variance"], wanted) < 1e-3 * l2(wanted)


def check_kriging(page):
    assert page["mean"][0] + page["posterior"].coefficients[0] == pytest.approx(3.49, abs=0.15)
    assert page["variance"][0] < 0.1**2 < 0.5**2 < page["variance"][1] and is_drawn("posterior.png")
    assert page["noise"] == pytest.approx(0.1, rel=0.15)
    assert page["error"] == pytest.approx(0.1 / np.sqrt(2 * 200), rel=0.15)
    assert page["mesh"].coordinates.dat.data_ro.min() == pytest.approx(-0.4, abs=0.01)
    assert page["along"] > 0.3 > 0.05 > page["across"]
    ratios = page["squares"].dat.data_ro / page["posterior"].variance().dat.data_ro
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    assert ratios.std() == pytest.approx(np.sqrt(2 / 50), rel=0.2)


def prepare_recipes():
    """Write the recipes' plate as an Exodus II file, which is netCDF and counts from 1."""
    nodes = np.arange(1, 16).reshape(5, 3)
    a, b, c, d = nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]
    cells = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": 2, "num_nodes": 15}
    sizes |= {"num_elem": 16, "num_el_blk": 2, "num_side_sets": 2}
    arrays = {
        "coordx": (np.repeat(np.linspace(0, 2, 5), 3), "num_nodes"),
        "coordy": (np.tile(np.linspace(0, 1, 3), 5), "num_nodes"),
        "eb_prop1": ([1, 2], "num_el_blk"),
        "eb_status": ([1, 1], "num_el_blk"),
        "ss_prop1": ([11, 12], "num_side_sets"),
        "ss_status": ([1, 1], "num_side_sets"),
    }
    for k, block, elements, side in ((1, cells[:8], [2, 4], 3), (2, cells[8:], [13, 15], 2)):
        sizes |= {f"num_el_in_blk{k}": 8, f"num_nod_per_el{k}": 3, f"num_side_ss{k}": 2}
        arrays[f"connect{k}"] = block, f"num_el_in_blk{k}", f"num_nod_per_el{k}"
        arrays[f"elem_ss{k}"] = elements, f"num_side_ss{k}"
        arrays[f"side_ss{k}"] = [side, side], f"num_side_ss{k}"
    with netcdf_file("plate.exo", "w") as file:
        file.title, file.floating_point_word_size, file.file_size = "plate", 8, 1
        file.version = file.api_version = np.float32(5.1)
        for name, size in sizes.items():
            file.createDimension(name, size)
        file.createVariable("time_whole", "d", ["time_step"])
        for name, (values, *dimensions) in arrays.items():
            variable = file.createVariable(name, "d" if "coord" in name else "i", dimensions)
            variable[:] = values
            if "prop" in name:
                variable.name = "ID"
            elif "connect" in name:
                variable.elem_type = "TRI3"


def plate(s, cells=2000):
    """Return the solution on the recipes' plate, a function of x alone, by finite differences."""
    x = np.linspace(0, 2, cells + 1)
    a = np.where(x[:-1] + x[1:] < 2, 1, 10) / x[1] ** 2
    values, modes = eigh_tridiagonal(a[:-1] + a[1:], -a[1:-1])
    u = np.pad(modes @ (values**-s * modes.sum(axis=0)), 1)
    return lambda points: np.interp(points[:, 0], x, u)


def sine_coefficients(knots, values):
    """Return those of a broken line on the unit interval."""
    x = (np.arange(4000) + 0.5) / 4000
    return np.sin(np.pi * np.outer(np.arange(1, 301), x)) @ np.interp(x, knots, values) / 2000


def check_recipes(page):
    V, bc, u, well = (page[name] for name in ("V", "bc", "u", "well"))
    oracle = Dense(V, [bc])
    assert distance(u, oracle(lambda lam: lam**-0.5, 10 - u**3)) < 1e-5

    # z = u - w sin t has z' + L^s z = -w cos t, from z = 0.
    def response(lam, t=0.5):
        return -(lam**0.5 * (np.cos(t) - np.exp(-(lam**0.5) * t)) + np.sin(t)) / (1 + lam)

    expected = oracle(response, page["profile"]) + np.sin(0.5) * page["profile"]
    assert l2(page["heat"] - expected) < 1e-3 * l2(expected)

    inside, outside = page["inside"], page["outside"]
    assert distance(inside, Dense(V, [bc], 1, well)(lambda lam: lam**-0.5, 1)) < 1e-4
    assert distance(outside, oracle(lambda lam: lam**-0.5, 1 - well * outside)) < 1e-5
    assert distance(inside, outside) > l2(outside)

    k = np.pi * np.arange(1, 2001)
    ramp, one, half = -np.cos(k) / k, (1 - np.cos(k)) / k, (1 - np.cos(k / 2)) / k
    mean = 16 * (ramp * half) @ np.hypot(k[:, None], k) ** -1 @ (one * half)
    assert page["lower"] < mean < page["upper"] < 1.0061 * page["lower"]

    xs, ys = page["xs"], page["ys"]
    waves = np.outer(sine_coefficients(xs, np.exp(xs)), sine_coefficients(ys, np.cos(5 * ys)))
    for name, truth in (
        ("relative", lambda points: 1e9 * exact.unit_box(0.5, 2)(points)),
        ("energy", Series([1, 1], [(1, [Wave(), Wave()])], 0.5)),
        ("pumped", Separable([1, 1], [dirac([1, 1], *well) for well in page["wells"]], 0.85)),
        ("sampled", exact.sine_series(waves, 0.5)),
        ("from_gmsh", plate(0.7)),
        ("from_exodus", plate(0.7)),
        ("finished", exact.unit_box(0.5, 2)),
    ):
        solution = page[name]
        assert solution.converged
        assert 1 < solution.eta / exact.true_error(solution.u, truth, 3e4) < 2, name
    assert page["finished"].history[0].dofs == page["short"].history[-1].dofs

    solution = page["solution"]
    x = solution.problem.V.mesh().coordinates.dat.data_ro[:, 0]
    assert np.sum(x < 0.5) > 2 * np.sum(x > 0.5)
    assert 1 < solution.eta / exact.true_error(solution.u, exact.unit_box(0.5, 2), 3e4) < 2


def test_the_recipes_explain_every_reason_to_stop_and_every_allowance():
    def nodes(path):
        return list(ast.walk(ast.parse((ROOT / "firefrac" / path).read_text())))

    messages = [
        node.value for node in nodes("adaptivity/limits.py") if isinstance(node, ast.Return)
    ]
    for node in nodes("estimators/terms.py"):
        if isinstance(node, ast.Dict):
            messages += node.keys
    texts = [text for text in map(ast.unparse, messages) if re.match("f?['\"]", text)]
    rows = re.findall(r"^   \* - .*?``(.+?)``", (ROOT / "docs" / "recipes.rst").read_text(), re.M)
    assert rows and sorted(texts) == sorted(text for row in rows for text in texts if row in text)
    assert len(rows) == len(texts)


def test_the_picture_of_the_layout_is_the_contract():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    (contract,) = settings["tool"]["importlinter"]["contracts"]
    text = (ROOT / "docs" / "development.rst").read_text()
    picture = text.split("code-block:: text\n\n")[1].split("\n\n")[0]
    assert [line.strip().split("  ")[0] for line in picture.splitlines()] == contract["layers"]


def python_blocks(text):
    """Return each block of code, and what a comment ``.. expect:`` just above it lists."""
    pattern = r"^(?:\.\. expect: (.*)\n+)?\.\. code-block:: python\n\n((?:(?: {3,}.*)?\n)+)"
    return [
        (textwrap.dedent(code), set(re.findall(r"\w+", expected)))
        for expected, code in re.findall(pattern, text, re.M)
    ]


def recorded(function, solutions):
    """Return a function that also notes the solution, and checks that it is one."""

    def call(*arguments, **options):
        solutions.append(solution := function(*arguments, **options))
        tol = signature(function).bind(*arguments, **options).arguments.get("tol")
        assert 0 < l2(solution.u) < np.inf
        assert not (tol and solution.converged) or solution.eta <= tol
        return solution

    return call


def is_ours(warning):
    """Return whether a warning is for the reader, and not one library's to another."""
    internal = issubclass(warning.category, (DeprecationWarning, ResourceWarning, CollisionWarning))
    return not (internal and "site-packages" in warning.filename)


@pytest.mark.parametrize(
    "path",
    [
        path
        for path in (ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst")))
        if "code-block:: python" in path.read_text()
    ],
    ids=lambda path: path.name,
)
def test_code_in_the_manual(path, folder, monkeypatch, capfd):
    """Each page with code needs a function ``check_<its name>`` here.

    A block must not warn, or end with a solution that is not converged, unless the page has a
    comment such as ``.. expect: unconverged, AccuracyWarning`` just above it. Then it must.
    The files that a page reads come from a function ``prepare_<its name>``.
    """
    page, check = Page(path.read_text()), globals().get(f"check_{path.stem.lower()}")
    assert check, f"Write check_{path.stem.lower()}, to test what {path.name} says of its code."
    monkeypatch.chdir(folder)
    globals().get(f"prepare_{path.stem.lower()}", lambda: None)()
    for name in ("solve", "adapt", "load"):
        monkeypatch.setattr(firefrac, name, recorded(getattr(firefrac, name), page.solutions))
    blocks = python_blocks(page.text)
    assert len(blocks) == page.text.count("code-block:: python")
    for code, expected in blocks:
        before = len(page.solutions)
        with warnings.catch_warnings(record=True, action="always") as caught:
            exec(compile(code, path.name, "exec"), page.variables)
        found = {warning.category.__name__ for warning in caught if is_ours(warning)}
        found |= {"unconverged" for solution in page.solutions[before:] if not solution.converged}
        assert found == expected, (code, [str(warning.message) for warning in caught])
    page.printed = capfd.readouterr().out
    check(page)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "path",
    [path for path in sorted((ROOT / "docs").glob("*.rst")) if ">>> " in path.read_text()],
    ids=lambda path: path.name,
)
def test_prompts_in_the_manual(path):
    failed, attempted = doctest.testfile(str(path), module_relative=False, encoding="utf-8")
    assert attempted and not failed
