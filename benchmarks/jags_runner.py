"""Run JAGS from the command line, in two processes, until its draws are worth comparing."""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from runs import LEAST_ESS, Run, summarise

CHAINS = 2
MOST_BLOCKS = 200


class JagsJob(NamedTuple):
    """A model in ``jags/``, its data and starting values, and the nodes to report.

    It warms up for half a ``block`` of iterations, then runs a block at a time.
    """

    model: str
    data: dict[str, Any]
    start: dict[str, Any]
    monitor: list[str]
    block: int
    thin: int = 1


def run_jags(job: JagsJob, seed: int) -> Run:
    """Stop after the first block at which the smallest ESS reaches ``LEAST_ESS``.

    Times are the CPU seconds of the slower chain: what the clock shows with a core for each.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data.R").write_text(_dump(job.data), encoding="utf-8")
        chains = [_start(job, folder, chain, CHAINS * seed + chain) for chain in range(CHAINS)]
        # A chain's CPU seconds once it has compiled, and at the end of each block.
        marks: list[list[float]] = [[] for _ in chains]
        blocks: list[list[dict[str, np.ndarray]]] = []
        try:
            while True:
                time.sleep(0.05)
                for number, (chain, own) in enumerate(zip(chains, marks, strict=True)):
                    if chain.poll() is not None:
                        raise RuntimeError(f"JAGS ended before {job.model} had enough draws.")
                    if (folder / f"mark{number}_{len(own)}").exists():
                        own.append(sum(chain.cpu_times()[:2]))
                if min(map(len, marks)) < len(blocks) + 2:
                    continue
                stems = [f"chain{chain}_{len(blocks) + 1}" for chain in range(CHAINS)]
                blocks.append([_read_coda(folder, stem, job.monitor) for stem in stems])
                draws = {
                    node: np.hstack([[chain[node] for chain in block] for block in blocks])
                    for node in job.monitor
                }
                whole, compiling = (max(own[at] for own in marks) for at in (len(blocks), 0))
                run = Run(whole, whole - compiling, summarise(draws))
                if run.ess >= LEAST_ESS:
                    return run
        finally:
            for chain in chains:
                chain.kill()
                chain.wait()


def _start(job: JagsJob, folder: Path, chain: int, seed: int) -> psutil.Popen:
    generator = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed}\n'
    (folder / f"start{chain}.R").write_text(_dump(job.start) + generator, encoding="utf-8")
    lines = [
        f'model in "{Path(__file__).resolve().parent / "jags" / job.model}.bug"',
        'data in "data.R"',
        "compile, nchains(1)",
        f'parameters in "start{chain}.R"',
        "initialize",
        f'parameters to "mark{chain}_0"',
        f"adapt {job.block // 4}",
        f"update {job.block // 4}",
    ]
    for block in range(1, MOST_BLOCKS + 1):
        lines += [
            *(f"monitor {node}, thin({job.thin})" for node in job.monitor),
            f"update {job.block}",
            f'coda *, stem("chain{chain}_{block}")',
            *(f"monitor clear {node}" for node in job.monitor),
            f'parameters to "mark{chain}_{block}"',
        ]
    (folder / f"run{chain}.cmd").write_text("\n".join([*lines, "exit\n"]), encoding="utf-8")
    return psutil.Popen(["jags", f"run{chain}.cmd"], cwd=folder, stdout=subprocess.DEVNULL)


def _dump(values: dict[str, Any]) -> str:
    lines = []
    for name, value in values.items():
        array = np.asarray(value, dtype=float)
        text = "c(" + ",".join("NA" if np.isnan(x) else f"{x:.17g}" for x in array.ravel("F")) + ")"
        if array.ndim > 1:
            text = f"structure({text}, .Dim=c({','.join(map(str, array.shape))}))"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def _read_coda(folder: Path, stem: str, nodes: list[str]) -> dict[str, np.ndarray]:
    values = np.loadtxt(folder / f"{stem}chain1.txt", usecols=1)
    columns: dict[str, list[np.ndarray]] = {node: [] for node in nodes}
    for line in (folder / f"{stem}index.txt").read_text(encoding="utf-8").splitlines():
        name, first, last = line.split()
        columns[name.partition("[")[0]].append(values[int(first) - 1 : int(last)])
    return {node: np.column_stack(own) for node, own in columns.items()}
