"""Results that outlast an interruption, and tables to show them in."""

import argparse
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any


def seeded_arguments(
    about: str, count: int, output: str, flags: dict[str, str] | None = None
) -> argparse.Namespace:
    """Return the command line of a study that draws its runs from a seed, with its own flags."""
    parser = argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=count, help="how many runs are to count")
    parser.add_argument(
        "--only", type=int, nargs="+", metavar="INDEX", help="run these alone, and show more"
    )
    parser.add_argument("--processes", type=int, default=2, help="how many runs go on at once")
    parser.add_argument("--output", type=Path, default=Path(output))
    for flag, meaning in (flags or {}).items():
        parser.add_argument(flag, action="store_true", help=meaning)
    arguments = parser.parse_args()
    if min(arguments.count, arguments.processes) < 1:
        parser.error("--count and --processes must be positive")
    if min([arguments.seed, *(arguments.only or [])]) < 0:
        parser.error("--seed and --only must not be negative")
    return arguments


def one_line(error: Exception) -> str:
    """Return an exception as a result can hold it."""
    return " ".join(f"{type(error).__name__}: {error}".split())


def _finish(work: Callable[[Any], Any], job: Any, path: Path) -> float:
    start = time.perf_counter()
    draft = path.with_suffix(".part")
    draft.write_text(json.dumps(work(job)))
    os.replace(draft, path)
    return time.perf_counter() - start


def run_all(
    work: Callable[[Any], Any], jobs: Sequence[Any], folder: Path, processes: int
) -> dict[Any, Any]:
    """Return ``work(job)`` for each job, computing only those that ``folder`` does not hold."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {job: folder / (re.sub(r"[^\w.]+", "_", str(job)) + ".json") for job in jobs}
    waiting = [job for job, path in paths.items() if not path.exists()]
    print(f"{len(paths) - len(waiting)} of {len(paths)} runs are in {folder} already", flush=True)
    if waiting:
        pool = ProcessPoolExecutor(processes, mp_context=get_context("spawn"))
        try:
            futures = {pool.submit(_finish, work, job, paths[job]): job for job in waiting}
            for count, future in enumerate(as_completed(futures), 1):
                print(
                    f"[{count}/{len(waiting)}] {futures[future]}: {future.result():.0f} s",
                    flush=True,
                )
        finally:
            pool.shutdown(cancel_futures=True)
    return {job: json.loads(path.read_text()) for job, path in paths.items()}


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Return a reStructuredText table."""
    cells = [
        [str(cell) or ".." * (i == 0) for i, cell in enumerate(row)] for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells)]
    rule = "  ".join("=" * width for width in widths)
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join([rule, lines[0], rule, *lines[1:], rule]) + "\n"
