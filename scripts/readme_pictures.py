"""Draw the README's pictures by running the README's code.

scripts/run python scripts/readme_pictures.py
"""

import contextlib
import re
import shutil
import tempfile
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
#: The files that the code writes, and their names in ``docs/figures``.
PICTURES = {"u.png": "readme_solution.png", "mesh.png": "readme_mesh.png"}


def main() -> None:
    """Run the first block of Python in a temporary folder, and copy its pictures."""
    readme = (ROOT / "README.rst").read_text()
    block = re.findall(r"^\.\. code-block:: python\n\n((?:(?: {3,}.*)?\n)+)", readme, re.M)[0]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(compile(textwrap.dedent(block), "README.rst", "exec"), {})
        for made, name in PICTURES.items():
            shutil.copyfile(made, ROOT / "docs" / "figures" / name)


if __name__ == "__main__":
    main()
