"""Print what developing firefrac takes, as ``setup.cfg`` lists it.

With ``--missing``, print only what this environment lacks.
"""

import configparser
import re
import sys
from importlib import metadata
from pathlib import Path


def requirements() -> list[str]:
    """Return the requirements of the package and of all its extras."""
    config = configparser.ConfigParser()
    config.read(Path(__file__).resolve().parents[1] / "setup.cfg")
    lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
    return sorted({line for lines in lists for line in lines.splitlines() if line})


def is_installed(requirement: str) -> bool:
    """Return whether some version of a requirement is installed."""
    try:
        metadata.distribution(re.split(r"[^\w.-]", requirement)[0])
    except metadata.PackageNotFoundError:
        return False
    return True


if __name__ == "__main__":
    for requirement in requirements():
        if "--missing" not in sys.argv or not is_installed(requirement):
            print(requirement)
