"""Runners, clusters and files for the benchmarks."""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import uproot
from coffea import processor
from coffea.util import coffea_console
from distributed import Client


def quiet_runner(schema: Any, client: Any = None, **options: Any) -> Any:
    coffea_console.quiet = True  # IterativeExecutor draws its bar even with status=False
    executor = (
        processor.DaskExecutor(client=client, status=False)
        if client
        else processor.IterativeExecutor(status=False)
    )
    return processor.Runner(executor, schema=schema, **options)


def local_cluster(workers: int) -> Any:
    return Client(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def peak_mib() -> float:
    """Linux's high-water mark. Unlike getrusage's, it does not count the parent before exec."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def resident_mib() -> float:
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


def in_new_process(job: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def write_ntuples(folder: Path, files: int, events: int) -> list[str]:
    paths = []
    for i in range(files):
        random = np.random.default_rng(i)
        columns = {"mass": random.uniform(110, 150, events), "score": random.random(events)}
        columns["genWeight"] = random.normal(1, 0.3, events)
        paths.append(str(folder / f"ntuple-{events}-{i}.root"))
        with uproot.recreate(paths[-1], compression=None) as file:
            file.mktree("Events", dict.fromkeys(columns, np.float32)).extend(columns)
    return paths


def as_fileset(groups: list[list[str]]) -> dict[str, Any]:
    return {
        f"d{i}": {
            "files": dict.fromkeys(paths, "Events"),
            "metadata": {"role": "background" if i else "signal", "xsec": 1 + i / 1000},
        }
        for i, paths in enumerate(groups)
    }
