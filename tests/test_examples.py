"""Every example, and the code in the README and the manual, runs."""

import re
import runpy
import sys
import textwrap

import pytest
from matplotlib import pyplot
from support import ROOT, run

SMALL = {
    "allen_cahn": ["--cells=24", "--end=5"],
    "aquifer": ["--tol=1"],
    "checkerboard": ["--tol=1e-2"],
    "checkerboard_3d": ["--tol=2e-2"],
    "heat": ["--cells=12"],
    "l_shape": ["--tol=2e-3"],
    "matern": ["--cells=32"],
    "sines": ["--tol=5e-3"],
    "sines_3d": ["--cells=6"],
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


def test_all_examples_are_tested():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == set(SMALL)


@pytest.mark.parametrize("name", ["aquifer", "checkerboard", "checkerboard_3d", "torus"])
def test_adaptive_examples(name, example, folder):
    variables, _ = example(name)
    assert variables["solution"].eta <= variables["arguments"].tol
    assert all(
        (folder / "output" / f"{name}{end}").exists() for end in (".pvd", ".png", "_mesh.png")
    )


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


def test_heat_is_of_second_order(example):
    assert numbers("order", example("heat")[1]) == pytest.approx([2, 2, 2], abs=0.1)


def test_allen_cahn_loses_energy(example, folder):
    energies = numbers("energy", example("allen_cahn")[1])
    assert (
        energies[0] > energies[1] > energies[2] > 0 and energies[3] > energies[4] > energies[5] > 0
    )
    assert (folder / "output" / "allen_cahn.png").exists()


@pytest.mark.filterwarnings("ignore:correlation_length")
def test_matern(example, folder):
    squares = numbers("mean square", example("matern")[1])
    assert len(squares) == 6 and all(0.4 < square < 2 for square in squares)
    assert (folder / "output" / "matern.png").exists()


def python_blocks(path):
    blocks = re.findall(
        r"^\.\. code-block:: python\n\n((?:(?: {3,}.*)?\n)+)", path.read_text(), re.M
    )
    return "\n".join(map(textwrap.dedent, blocks))


@pytest.mark.parametrize(
    "page",
    [
        path
        for path in (ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst")))
        if python_blocks(path)
    ],
    ids=lambda path: path.name,
)
def test_code_in_the_manual(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    variables = {}
    exec(compile(python_blocks(page), page.name, "exec"), variables)
    solution = variables.get("solution")
    assert len(variables) > 1 and (solution is None or solution.converged)
