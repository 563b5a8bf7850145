"""Draw the pictures of the README and of the page on layers, by running their code.

scripts/run python scripts/readme_pictures.py
"""

import contextlib
import re
import shutil
import tempfile
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
#: For each page, the files that its code writes, and their names in ``docs/figures``.
PICTURES = {
    "README.rst": {"u.png": "readme_solution.png", "mesh.png": "readme_mesh.png"},
    "docs/layers.rst": {"whole.png": "layers_whole.png", "layer.png": "layers_zoom.png"},
}


def first_code(page: str) -> str:
    """Return a page's first block of Python."""
    text = (ROOT / page).read_text()
    block = re.findall(r"^\.\. code-block:: python\n\n((?:(?: {3,}.*)?\n)+)", text, re.M)[0]
    return textwrap.dedent(block)


def main() -> None:
    """Run each page's first block of Python in a temporary folder, and copy its pictures."""
    for page, pictures in PICTURES.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec(compile(first_code(page), page, "exec"), {})
            for made, name in pictures.items():
                shutil.copyfile(made, ROOT / "docs" / "figures" / name)


if __name__ == "__main__":
    main()
