"""Put each tuned number of studies/tuned.toml out of action, and see its test fail.

    scripts/run python scripts/knockouts.py [NAME ...]

Each test runs in a copy of the project, in which the one number has another value.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from studies.tuned import ROOT, TUNED, numbers, places

#: A test that takes more seconds than this has not been seen to fail.
PATIENCE = 300


def first_failure(name: str, value: str, tests: list[str]) -> str | None:
    """Return the first of some tests that fails once a number has another value."""
    module, short = name.rsplit(".", 1)
    with tempfile.TemporaryDirectory() as folder:
        for part in ("firefrac", "scripts", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        source = Path(folder, "firefrac", *module.split(".")).with_suffix(".py")
        lines = source.read_text().splitlines()
        lines.insert(numbers()[name], f"from math import inf; {short} = {value}")
        source.write_text("\n".join(lines))
        command = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "--color=no", *tests]
        try:
            report = subprocess.run(
                command,
                cwd=folder,
                env=os.environ | {"PYTHONPATH": folder},
                capture_output=True,
                text=True,
                timeout=PATIENCE,
            ).stdout
        except subprocess.TimeoutExpired:
            return None
    failure = re.search(r"^FAILED (.*?)( - .*)?$", report, re.MULTILINE)
    return failure[1] if failure else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="only the numbers whose names contain these")
    parts = parser.parse_args().names or [""]
    names = [name for name in TUNED if any(part in name for part in parts)]
    if not names:
        parser.error("no tuned number has such a name")
    unseen = 0
    for name in names:
        value, test = TUNED[name]
        failure = first_failure(name, value, places(test))
        print(f"{name} = {value}: {failure or 'NO TEST FAILS'}", flush=True)
        unseen += not failure
    sys.exit(f"{unseen} of {len(names)} numbers went unnoticed" if unseen else 0)


if __name__ == "__main__":
    main()
