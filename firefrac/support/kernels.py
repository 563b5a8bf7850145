"""PyOP2 kernels that are written in C."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyop2 import op2

#: The cells in a batch, which a kernel treats at once: the doubles in a SIMD register.
LANES = 4


def c_kernel(
    name: str, source: str, sizes: Mapping[str, int], tables: Mapping[str, np.ndarray]
) -> Any:
    """Return the kernel of a function, whose ``source`` may use some sizes and tables by name."""
    lines = ["#include <math.h>", "#include <stdint.h>", "#include <string.h>"]
    lines += [f"#define {key} {size}" for key, size in sizes.items()]
    for key, table in tables.items():
        shape = "".join(f"[{extent}]" for extent in table.shape)
        entries = str(table.tolist()).replace("[", "{").replace("]", "}")
        lines.append(f"static const double {key}{shape} = {entries};")
    return op2.Kernel("\n".join([*lines, source]), name)
