"""Print what developing firefrac takes, as ``setup.cfg`` lists it.

With ``--install-missing``, install instead what this environment lacks of it.
"""

import configparser
import re
import subprocess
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
    if "--install-missing" not in sys.argv:
        print("\n".join(requirements()))
    elif missing := [name for name in requirements() if not is_installed(name)]:
        print(f"firefrac: installing {', '.join(missing)} into {sys.prefix}", file=sys.stderr)
        sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing]))
