"""Simulation studies: simulate and fit many times, on any executor."""

import hashlib
import json
import multiprocessing
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.analysis.predicting.simulate import Errors
from bsem_pymc.data.atomic import require_writable
from bsem_pymc.data.frames import plain_values
from bsem_pymc.errors import ModelError, silenced, warn
from bsem_pymc.limits import usable_cores
from bsem_pymc.migration import earlier_readings, read_as
from bsem_pymc.options import Seed, seed_of, whole_number
from bsem_pymc.progress import Progress
from bsem_pymc.storage import plain_arguments, rebuild
from bsem_pymc.structure.edition import TODAY, Edition
from bsem_pymc.system import System

_HEADERS = (b'{"bsem_study": 1,', b'{"bsem_study": 2,')  # Each format's first bytes.

type Analysis = Callable[[pd.DataFrame, np.random.Generator], Any]
type Record = dict[str, Any]


@dataclass(frozen=True)
class Study:
    """The finished replications' tables, stacked by ``replication``; and the others' errors."""

    results: pd.DataFrame
    failures: dict[int, str]
    random_seed: int


@dataclass(frozen=True)
class _Task:
    model: System
    arguments: dict[str, Any]  # Of the model that is fitted by default.
    parameters: dict[str, Any]
    errors: Errors
    analyse: Analysis | None
    seed: int
    edition: Edition = TODAY  # That of the models which `analyse` builds.

    def run(self, number: int) -> Record:
        """One replication, whose random numbers depend on the seed and its number alone."""
        rng = np.random.default_rng([self.seed, number])
        try:
            with silenced(), read_as(self.edition):
                data = self.model.simulate(self.parameters, errors=self.errors, random_seed=rng)
                result = (self.analyse or self._summarise)(data, rng)
            table = (
                result if isinstance(result, pd.DataFrame) else pd.Series(result).to_frame("value")
            )
            parts = {
                "index": table.index.tolist(),
                "columns": table.columns.tolist(),
                "data": table.to_numpy(object).tolist(),
            }
            return json.loads(
                json.dumps({"replication": number, "table": parts}, default=lambda x: x.item())
            )
        except Exception as error:
            return _failure(number, error)

    def _summarise(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        model = rebuild(self.arguments, data)
        return model.summary(model.fit(cores=1, random_seed=rng, progressbar=False))

    def header(self) -> Record:
        """A checkpoint's first line, which tells this study from any other."""
        functions = [_name_of(item) for item in (self.analyse, self.errors)]
        frame = self.model._spec.layout.table.frame
        data = pd.util.hash_pandas_object(
            self.edition.of(plain_values)(frame), index=False
        ).tolist()
        model = {name: value for name, value in self.arguments.items() if name != "reading"}
        described = [model, self.parameters, functions, data]
        text = json.dumps(described, sort_keys=True, default=lambda x: np.asarray(x).tolist())
        study = hashlib.sha256(text.encode()).hexdigest()
        return {"bsem_study": self.edition.checkpoint_format, "seed": self.seed, "study": study}


def _resumed(task: _Task, header: Record, checkpoint: Any) -> _Task:
    """The task that wrote a checkpoint, whose model may have been read by an earlier release."""
    if header == task.header():
        return task
    for model, edition, tell in earlier_readings(task.model):
        earlier = replace(task, model=model, arguments=plain_arguments(model), edition=edition)
        if header == earlier.header():
            tell(checkpoint, task.analyse is not None)
            return earlier
    raise ModelError(
        f"'{checkpoint}' holds another study: the model, parameters, analysis or seed differ. Use "
        "a new file."
    )


def _name_of(function: Any) -> Any:
    if hasattr(function, "func"):  # A partial.
        return [_name_of(function.func), repr(function.args), repr(function.keywords)]
    return (
        getattr(function, "__qualname__", type(function).__qualname__)
        if callable(function)
        else function
    )


def _failure(number: int, error: BaseException) -> Record:
    return {"replication": number, "error": f"{type(error).__name__}: {error}"}


def run_study(
    model: System,
    parameters: Mapping[str, Any],
    replications: int,
    *,
    analyse: Analysis | None = None,
    errors: Errors = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Study:
    """Simulate data from a model many times, and analyse each data set.

    Parameters
    ----------
    model, parameters, errors
        What to simulate, as in `System.simulate`.
    replications
        How many data sets.
    analyse
        A function ``(data, rng)`` that returns a DataFrame, a Series or a mapping of numbers. By
        default the same model is fitted and summarised. Model warnings are silenced.
    executor
        Any `concurrent.futures.Executor`, a Dask client, or ``"serial"``. By default, a process
        for each core. Results do not depend on it.
    checkpoint
        A file to which each finished replication is added. Running the same study again, or with
        more replications, takes up where it stopped. Use a new file after editing `analyse`.
    random_seed
        By default the checkpoint's, or a new one.
    progressbar
        Whether a long study shows its progress.

    Examples
    --------
    >>> import bsem_pymc as bs
    >>> model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
    >>> truth = {"consumption[Intercept]": 80, "consumption[income]": 0.7, "Sigma": 50}
    >>> study = bs.run_study(model, truth, 3, executor="serial", random_seed=1)
    >>> study.results.xs("consumption[income]", level="name")["mean"].round(1).tolist()
    [0.7, 0.7, 0.8]
    """
    numbers = range(whole_number(replications, "replications", 1, "replications"))
    header, *saved = _read_log(checkpoint) or [{}]
    seed = header.get("seed") if header and random_seed is None else seed_of(random_seed)
    task = _Task(model, plain_arguments(model), dict(parameters), errors, analyse, seed_of(seed))
    model.simulate(
        task.parameters, errors=errors, random_seed=0
    )  # A slip here would fail them all.
    task = _resumed(task, header, checkpoint) if header else task
    records = {record["replication"]: record for record in saved if "table" in record}
    if checkpoint is not None:
        require_writable(Path(checkpoint))
    with (
        open(checkpoint or os.devnull, "a" if header else "w", encoding="utf-8") as log,
        Progress("Replications", len(numbers), progressbar) as progress,
    ):
        # Each record starts its own line, so one that a kill cut short harms no other.
        print("" if header else json.dumps(task.header()), end="", file=log, flush=True)
        for record in _execute(
            task, [number for number in numbers if number not in records], executor
        ):
            print("\n" + json.dumps(record), end="", file=log, flush=True)
            records[record["replication"]] = record
            progress.show(len(records))
    failures = {
        number: records[number]["error"] for number in numbers if "error" in records[number]
    }
    if failures:
        warn(
            f"{len(failures)} of {len(numbers)} replications failed; see .failures. The first: "
            f"{next(iter(failures.values()))}"
        )
    tables = {
        number: _table(records[number]["table"]) for number in numbers if number not in failures
    }
    results = pd.concat(tables) if tables else pd.DataFrame()
    if tables:
        results.index.names = ["replication", "name", *[None] * (results.index.nlevels - 2)]
    return Study(results, failures, task.seed)


def _table(parts: Record) -> pd.DataFrame:
    index, columns = (
        pd.Index([tuple(x) if isinstance(x, list) else x for x in parts[key]])
        for key in ("index", "columns")
    )
    return pd.DataFrame(parts["data"], index, columns)


def _read_log(path: str | os.PathLike[str] | None) -> list[Record]:
    lines = Path(path).read_bytes().splitlines() if path is not None and Path(path).exists() else []
    if len(lines) == 1 and not lines[0].endswith(b"}"):  # A kill may have cut the first line short.
        lines = [] if any(lines[0][: len(h)] == h[: len(lines[0])] for h in _HEADERS) else lines
    if lines and not (lines[0].startswith(_HEADERS) and lines[0].endswith(b"}")):
        raise ModelError(f"'{path}' exists and is not a study's checkpoint. Name a new file.")
    records = []
    for line in lines:
        try:
            records.append(json.loads(line))
        except ValueError:
            continue
    return records


def _execute(task: _Task, numbers: list[int], executor: Any) -> Iterator[Record]:
    # A daemon, such as a worker of multiprocessing.Pool, may not start processes.
    if executor == "serial" or (executor is None and multiprocessing.current_process().daemon):
        yield from map(task.run, numbers)
    elif executor is not None:
        yield from _gather(
            task,
            numbers,
            executor.get_executor() if hasattr(executor, "get_executor") else executor,
        )
    else:
        yield from _on_processes(task, numbers)


def _gather(task: _Task, numbers: list[int], executor: Executor) -> Iterator[Record]:
    futures = {executor.submit(task.run, number): number for number in numbers}
    try:
        for future in as_completed(futures):
            error = future.exception()
            yield (
                future.result()
                if error is None
                else _failure(futures[future], error) | {"lost": isinstance(error, BrokenExecutor)}
            )
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def _safe_path() -> Iterator[None]:
    """New processes would otherwise import any random.py in the working folder as they start."""
    before = os.environ.get("PYTHONSAFEPATH")
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield
    finally:
        os.environ.pop("PYTHONSAFEPATH")
        os.environ.update({} if before is None else {"PYTHONSAFEPATH": before})


def _on_processes(task: _Task, numbers: list[int]) -> Iterator[Record]:
    """A process that dies takes its pool with it, so the suspects run again, one to a pool."""
    from loky import (
        ProcessPoolExecutor,  # It needs no __main__ guard, and takes a notebook's functions.
    )

    cores = usable_cores()
    batches = [numbers] if numbers else []
    while batches:
        batch, lost = batches.pop(), []
        with (
            _safe_path(),
            ProcessPoolExecutor(
                min(cores, len(batch)), timeout=20, env={"OPENBLAS_NUM_THREADS": "1"}
            ) as pool,
        ):
            for record in _gather(task, batch, pool):
                if record.get("lost") and len(batch) > 1:
                    lost.append(record["replication"])
                else:
                    yield record
        lost.sort()
        batches += [part for part in (lost[cores:], *([number] for number in lost[:cores])) if part]
