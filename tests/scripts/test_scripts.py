import os
import re
import shutil
import subprocess
import sys
import zipfile

import knockouts
import numpy as np
import pytest
from helpers import ROOT, run
from matplotlib.image import imread
from studies import tuned

import firefrac


def script(*arguments, **variables):
    return subprocess.run(
        arguments, env=os.environ | variables, capture_output=True, text=True, timeout=120
    )


def test_run_takes_the_active_firedrake_and_its_own_checkout(folder):
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    (folder / "firefrac").mkdir()
    (folder / "firefrac" / "__init__.py").touch()
    code = "import sys, firefrac; print(sys.prefix, firefrac.__file__); sys.exit(3)"
    done = script(
        folder / "scripts" / "run", "python3", "-P", "-c", code, FIREFRAC_HOME=str(folder / "home")
    )
    assert done.stdout.split() == [sys.prefix, str(folder / "firefrac" / "__init__.py")]
    assert done.returncode == 3 and not (folder / "home").exists()


def test_run_refuses_a_system_that_it_cannot_serve(folder):
    for tool in ("bash", "dirname", "cat", "id"):
        (folder / tool).symlink_to(shutil.which(tool))
    done = script(
        ROOT / "scripts" / "run", "true", PATH=str(folder), FIREFRAC_HOME=str(folder / "home")
    )
    assert done.returncode == 1
    assert "apt-get" in done.stderr and "firedrakeproject.org/install" in done.stderr


def test_wheel_holds_the_whole_package(folder):
    for name in ("setup.cfg", "pyproject.toml", "README.rst"):
        shutil.copy(ROOT / name, folder)
    shutil.copytree(
        ROOT / "firefrac", folder / "firefrac", ignore=shutil.ignore_patterns("__pycache__")
    )
    expected = {
        str(path.relative_to(folder)) for path in (folder / "firefrac").rglob("*") if path.is_file()
    }
    run("-c", "from setuptools.build_meta import build_wheel; build_wheel('dist')", cwd=folder)
    with zipfile.ZipFile(next((folder / "dist").glob("firefrac-*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("firefrac/")} == expected


def test_reproduction_runs_one_table_and_resumes(folder):
    arguments = (
        ROOT / "scripts" / "reproduce_paper.py",
        "--table=2",
        "--shrink=100",
        "--processes=1",
        f"--output={folder}",
    )
    first, second = run(*arguments), run(*arguments)
    assert "0 of 10 runs" in first and "10 of 10 runs" in second
    assert first[first.index("Table 2") :] == second[second.index("Table 2") :]
    for name in ("sines_2d_dofs.png", "sines_2d_terms.png"):
        assert np.ptp(imread(folder / name)[..., :3], axis=2).max() > 0.3  # it has coloured curves


def test_new_arguments_compile_nothing(monkeypatch):
    from helpers import checkerboard
    from pyop2 import compilation
    from studies.domains import box

    firefrac.adapt(checkerboard(box(2, 8), 0.3), 1e-3)
    monkeypatch.setattr(
        compilation, "make_so", lambda *arguments, **options: pytest.fail("It compiled.")
    )
    assert firefrac.adapt(checkerboard(box(2, 8), 0.77), 1e-4, scheme=firefrac.BP).converged


def test_benchmark_runs():
    table = run(ROOT / "scripts" / "benchmark.py", "operator", "--shrink=8")
    rows = re.findall(r"^([23])D, (\d+) dofs +(\S+) +(\S+) +(\S+)", table, re.M)
    assert [row[:3] for row in rows] == [
        (dim, dofs, s) for dim, dofs in (("2", "676"), ("3", "64")) for s in ("0.1", "0.5", "0.9")
    ]
    assert all(float(units) > 0 for row in rows for units in row[3:])


def test_each_number_of_the_estimate_and_the_steering_has_a_kind_or_a_test():
    assert set(tuned.numbers()) == set(tuned.LISTED)
    kinds = {entry for name, entry in tuned.LISTED.items() if name not in tuned.TUNED}
    assert kinds <= {"exact", "cost"}
    assert [name for name, (_, test) in tuned.TUNED.items() if not tuned.places(test)] == []


def test_a_knockout_fails_its_test_and_the_true_value_does_not():
    name = "data.quadrature.WAVY"
    value, test = tuned.TUNED[name]
    (place,) = tuned.places(test)
    assert knockouts.first_failure(name, value, [place]).startswith(place)
    assert knockouts.first_failure(name, "WAVY", [place]) is None
