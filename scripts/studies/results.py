"""Results that outlast an interruption, and tables to show them in."""

import json
import os
import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any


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
