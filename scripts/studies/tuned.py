"""The numbers of the estimate, the steering and the kriging, and the test of each tuned one."""

import ast
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
#: Each number's entry in that table, by its full name.
LISTED = {
    f"{folder}.{module}.{name}": entry
    for folder, modules in _TABLE.items()
    for module, entries in modules.items()
    for name, entry in entries.items()
}
TUNED = {name: entry for name, entry in LISTED.items() if isinstance(entry, list)}


def numbers() -> dict[str, int]:
    """Return the numbers that the table's folders name, and the lines that they end on."""
    found = {}
    for path in (path for name in _TABLE for path in (ROOT / "firefrac" / name).glob("*.py")):
        for line in ast.parse(path.read_text()).body:
            if not isinstance(line, ast.Assign):
                continue
            nodes = list(ast.walk(line))
            if any(type(getattr(node, "value", None)) in (int, float) for node in nodes):
                for node in ast.walk(line.targets[0]):
                    if isinstance(node, ast.Name) and node.id.isupper():
                        found[f"{path.parent.name}.{path.stem}.{node.id}"] = line.end_lineno
    return found


def places(test: str) -> list[str]:
    """Return pytest's ids of the tests that have a name, after their prefix."""
    paths = (path for path in ROOT.glob("tests/**/*.py") if f"def test_{test}(" in path.read_text())
    return [f"{path.relative_to(ROOT)}::test_{test}" for path in paths]
