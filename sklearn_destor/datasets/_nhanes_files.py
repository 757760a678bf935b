"""Finds and reads the SAS transport files of NHANES, cycle by cycle."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._data.rounding import is_zero
from .._warnings import warn

if TYPE_CHECKING:
    import pandas as pd


class Cycle(NamedTuple):
    name: str
    pattern: str  # of its files' names
    years: float = 2  # of data collection, by which CDC pools weights
    weight: str = "WTDRD1"
    oldest: int = 80  # CDC gives this age to everyone who is older

    def file_name(self, part: str) -> str:
        return f"{self.pattern.format(part)}.XPT"


_OVERLAPPING = (
    Cycle("2017-2018", "{}_J"),
    Cycle("2017-March 2020", "P_{}", years=3.2, weight="WTDRD1PP"),
)
AFTER_PANDEMIC = Cycle("August 2021-August 2023", "{}_L")
_CYCLES = (
    Cycle("2003-2004", "{}_C", oldest=85),
    Cycle("2005-2006", "{}_D", oldest=85),
    *(Cycle(f"{2007 + 2 * i}-{2008 + 2 * i}", f"{{}}_{end}") for i, end in enumerate("EFGHI")),
    *_OVERLAPPING,
    AFTER_PANDEMIC,
)
_REQUIRED = ("DEMO", "DR1TOT", "DR2TOT")
_PARTS = (*_REQUIRED, "BMX", "DSQTOT")  # the last two hold body measures and supplements
_FILE_NAME = re.compile(rf"(P_)?({'|'.join(_PARTS)})(_[A-Z])?\.XPT")
# One of those names within another, as after a second download, or in an archive.
_NEAR_NAME = re.compile(rf"(?<![A-Z])(P[-_ ])?({'|'.join(_PARTS)})([-_ ]?[A-Z])?(?![A-Z])")
_DOCUMENTS = (".HTM", ".HTML", ".PDF", ".PY", ".R", ".IPYNB", ".MD")
_EXAMPLE = "such as DEMO_J.XPT, DR1TOT_J.XPT and DR2TOT_J.XPT"
_RECORD_BYTES = 80  # a transport file is padded to a whole number of these


def find_cycles(folder: Path) -> dict[Cycle, dict[str, Path]]:
    """Each cycle that the folder holds, with the paths of its files by part, such as "DEMO"."""
    paths = _files_by_name(folder)
    cycles = {}
    for cycle in _CYCLES:
        names = [cycle.file_name(part) for part in _REQUIRED]
        if any(name in paths for name in names):
            cycles[cycle] = names
    essential = {name for name in paths if any(part in name for part in _REQUIRED)}
    if unknown := sorted(essential.difference(*cycles.values())):
        raise ValueError(
            f"{paths[unknown[0]]} is not from a cycle that can be read. Those are "
            f"{_CYCLES[0].name}, the first to publish two recalls, to {_CYCLES[-1].name}. Move it "
            "out of the folder, or give it back the name that CDC gave it."
        )
    if all(cycle in cycles for cycle in _OVERLAPPING):
        raise ValueError(
            f"{folder} holds files of both 2017-2018 (_J) and 2017-March 2020 (P_). The second "
            "includes the people of the first, who would count twice. Keep only one of the two."
        )
    if missing := [name for names in cycles.values() for name in names if name not in paths]:
        raise FileNotFoundError(
            f"{folder} lacks {', '.join(missing)}. Each cycle needs its DEMO, DR1TOT and DR2TOT "
            "file: download what is missing from CDC, or move the rest of that cycle away."
        )
    if not cycles:
        raise FileNotFoundError(f"{folder} holds none of CDC's files of recalls, {_EXAMPLE}.")
    return {
        cycle: {part: paths[name] for part in _PARTS if (name := cycle.file_name(part)) in paths}
        for cycle in cycles
    }


def _files_by_name(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        error = NotADirectoryError if folder.exists() else FileNotFoundError
        raise error(f"{folder} is not a folder. Give the one that holds CDC's files, {_EXAMPLE}.")
    paths: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if _FILE_NAME.fullmatch(name := path.name.upper()) and paths.setdefault(name, path) != path:
            raise ValueError(f"{folder} holds both {paths[name].name} and {path.name}. Keep one.")
    nearby = sorted(filter(Path.is_file, [*folder.glob("*"), *folder.glob("*/*")]))
    if strays := [str(path.relative_to(folder)) for path in nearby if _is_stray(path, paths)]:
        warn(
            f"These look like NHANES files, but were not read: {', '.join(strays)}. To include "
            f"them, put the transport files directly in {folder}, under CDC's names, {_EXAMPLE}."
        )
    return paths


def _is_stray(path: Path, found: dict[str, Path]) -> bool:
    """Whether the file seems to hold data that none of the well-named files holds."""
    name = path.name.upper()
    if name.endswith(_DOCUMENTS) or not (match := _NEAR_NAME.search(name)):
        return False
    prefix, part, letter = match.groups()
    meant = f"{'P_' if prefix else ''}{part}{'_' + letter[-1] if letter else ''}.XPT"
    return meant not in found and bool(prefix or letter or ".XPT" in name)


def read_transport(path: Path, required: list[str]) -> pd.DataFrame:
    """The file's numbers, indexed by SEQN, with upper-case names and true zeros."""
    import pandas as pd

    try:
        if path.stat().st_size % _RECORD_BYTES:
            raise ValueError("The file ends within a record.")
        # pandas adds the columns one by one, and then warns of that.
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            table = pd.read_sas(path, format="xport", encoding="latin-1")
    except (ValueError, TypeError, KeyError, StopIteration) as error:
        raise ValueError(
            f"{path} is empty, cut short, or not a SAS transport file of version 5. A failed "
            "download can leave a web page under that name. Download it from CDC again."
        ) from error
    table = table.rename(columns=str.upper).select_dtypes("number")
    if absent := [name for name in ["SEQN", *required] if name not in table]:
        raise ValueError(
            f"{path} lacks {', '.join(absent)}, so it is not the file that CDC publishes under "
            "that name. Download it again."
        )
    table = table.mask(is_zero(table.to_numpy()), 0.0).set_index("SEQN")
    if table.index.hasnans or not table.index.is_unique:
        raise ValueError(f"{path} must have one row for each SEQN. Download it from CDC again.")
    return table
