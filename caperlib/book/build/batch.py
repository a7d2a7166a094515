"""Run several chapters at once, and print the outcome of each."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from rich.console import Console

from caperlib.book.project import BuildError
from caperlib.data import datasets
from caperlib.inference.chains import available_cores

# A chapter can take over 1 GB, and its sampler uses several cores by itself.
MAX_DEFAULT_JOBS = 4
PROGRESS = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)


def share_cores(jobs: int | None, chapters: int) -> tuple[int, int]:
    """How many chapters run at once, and how many cores each gets."""
    jobs = max(1, min(jobs or min(available_cores(), MAX_DEFAULT_JOBS), chapters))
    return jobs, max(1, available_cores() // jobs)


def find_data() -> dict[str, bool]:
    """Try to download the public data sets, and say which of them are available."""
    available, reasons = {}, []
    with PROGRESS.status("Looking for the data sets"):
        for name in datasets.names():
            try:
                available[name] = bool(datasets.fetch(name))
            except datasets.DataUnavailable as error:
                available[name] = False
                reasons.append(str(error))
    if reasons:
        missing = ", ".join(name for name in available if not available[name])
        PROGRESS.print(f"Data not available: {missing}.\n{reasons[0]}")
    return available


def for_each(work: Callable[[str], str], chapters: Sequence[str], jobs: int) -> None:
    """Do ``work`` on every chapter and print what it returns. A failure stops no other chapter."""
    failures: list[str] = []
    pool = ThreadPoolExecutor(jobs)
    try:
        with PROGRESS.status("Running chapters") as status:
            tasks = {pool.submit(work, name): name for name in chapters}
            for done, task in enumerate(as_completed(tasks), start=1):
                try:
                    outcome = task.result()
                except BuildError as error:
                    failures.append(str(error))
                    outcome = "failed"
                PROGRESS.print(f"[{done}/{len(chapters)}] {tasks[task]}: {outcome}")
                status.update("Running " + ", ".join(n for t, n in tasks.items() if t.running()))
    finally:
        pool.shutdown(cancel_futures=True)
    if failures:
        finished = len(chapters) - len(failures)
        kept = f"{len(failures)} failed; the {finished} that finished are kept for the next build."
        raise BuildError("\n\n".join([*failures, kept]))
