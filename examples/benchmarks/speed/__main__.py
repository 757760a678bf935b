"""Time the library against its targets, then write a report. Use an otherwise idle machine.

Each case replaces its own file under OUTPUT as soon as it ends, and the report covers every file
there. A case that is a ratio to another runs that one too.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .nhanes import COLUMNS, ERROR_MODELS
from .report import make_report
from .runner import CASES, GROUPS, read_results, run
from .settings import SMOKE, Settings


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    cases, folder, smoke = (options.pop(name) for name in ("cases", "output", "smoke"))
    given = {name: value for name, value in options.items() if value is not None}
    settings = replace(SMOKE if smoke else Settings(), **given)
    if objection := _objection(settings):
        parser.error(objection)
    folder = folder or Path("output/speed-smoke" if smoke else "output/speed")
    try:
        n_failed = run(cases, settings, folder)
    finally:
        if records := read_results(folder):
            (folder / "report.md").write_text(make_report(records), encoding="utf-8")
            print(f"Wrote {folder / 'report.md'}")
    return 1 if n_failed else 0


def _objection(settings: Settings) -> str | None:
    if not (settings.nuts_seconds > 0 and settings.nuts_warmup > 0):
        return "--nuts-seconds and --nuts-warmup must be positive."
    if settings.n_seeds < 2 or not settings.seeds_target_ess >= 1:
        return "--n-seeds must be at least 2, and --seeds-target-ess at least 1."
    if (path := settings.nhanes_csv) is None:
        return None
    if not path.is_file():
        return f"The NHANES file {path} does not exist."
    import pandas as pd

    header = pd.read_csv(path, nrows=0).columns
    missing = [column for column in COLUMNS if column not in header]
    return f"{path} lacks the columns {', '.join(missing)}." if missing else None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m examples.benchmarks.speed", description=__doc__)
    add, defaults = parser.add_argument, Settings()
    add(
        "--cases",
        nargs="*",
        default=GROUPS,
        choices=(*GROUPS, *CASES),
        metavar="NAME",
        help="any of %(choices)s (default: all but million; with no name, only the report)",
    )
    add(
        "--nhanes-csv",
        type=Path,
        default=os.environ.get("NHANES_CSV") or None,
        help=f"one row per recall, with the columns {', '.join(COLUMNS)} (default: $NHANES_CSV)",
    )
    add("--nuts-seconds", type=float, help=f"NUTS's time cap (default: {defaults.nuts_seconds})")
    add("--nuts-warmup", type=int, help=f"iterations (default: {defaults.nuts_warmup})")
    add("--n-seeds", type=int, help=f"in the case seeds (default: {defaults.n_seeds})")
    add("--seeds-error-model", choices=ERROR_MODELS, help=f"default: {defaults.seeds_error_model}")
    add("--seeds-target-ess", type=float, help=f"default: {defaults.seeds_target_ess}")
    add("--smoke", action="store_true", help="tiny sizes, only to see that the cases run")
    add("--output", type=Path, help="default: output/speed, or output/speed-smoke with --smoke")
    return parser


if __name__ == "__main__":
    sys.exit(main())
