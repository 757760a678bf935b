"""Compute the results that are missing."""

import time
import traceback
import warnings
from collections import Counter
from collections.abc import Collection, Sequence

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from .designs import Dataset, Design
from .methods import Method, NotApplicableError, Record, methods_for
from .store import FAILED, NOT_APPLICABLE, OK, Store


def run(
    store: Store, designs: Sequence[Design], wanted: Collection[str], n_jobs: int = 1
) -> Counter[str]:
    """Run the methods whose name or group is wanted, and count the new results by status.

    Work goes seed by seed, so a run that is cut short leaves every method equally far along.
    Failed results are tried again.
    """
    tasks = [
        (design, seed, methods)
        for design in designs
        for seed in store.seeds(design)
        if (methods := _missing(store, design, seed, wanted))
    ]
    tasks.sort(key=lambda task: task[1])
    pool = Parallel(n_jobs=n_jobs, batch_size=1, return_as="generator")
    results = pool(delayed(_run_dataset)(store, *task) for task in tasks)
    statuses: Counter[str] = Counter()
    for done, ((design, seed, _), records) in enumerate(zip(tasks, results, strict=True), 1):
        outcomes = ", ".join(
            f"{name} {record['cpu_seconds']:.1f} s"
            if record["status"] == OK
            else f"{name} {record['status']}"
            for name, record in records.items()
        )
        print(f"[{done}/{len(tasks)}] {design.name}, seed {seed}: {outcomes}", flush=True)
        statuses.update(record["status"] for record in records.values())
    return statuses


def _missing(store: Store, design: Design, seed: int, wanted: Collection[str]) -> list[Method]:
    chosen = [m for m in methods_for(design) if {m.name, *m.groups} & set(wanted)]
    records = {method: store.read(design, method, seed) for method in chosen}
    return [m for m, record in records.items() if record is None or record["status"] == FAILED]


def _run_dataset(
    store: Store, design: Design, seed: int, methods: list[Method]
) -> dict[str, Record]:
    records = {}
    with threadpool_limits(1):
        data = design.simulate(seed)
        for method in methods:
            records[method.name] = _measure(method, data)
            store.write(design, method, seed, records[method.name])
    return records


def _measure(method: Method, data: Dataset) -> Record:
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            record = method.measure(data, **method.settings) | {"status": OK}
        except NotApplicableError as error:
            record = {"status": NOT_APPLICABLE, "reason": str(error)}
        except Exception as error:  # one bad fit should show in the tables, not end a long run
            traceback.print_exc()
            record = {"status": FAILED, "reason": repr(error)}
    return record | {
        "warnings": sorted({f"{w.category.__name__}: {w.message}" for w in caught}),
        "cpu_seconds": time.process_time() - start,
    }
