"""Reads a CSV of recalls for survey_table.py, in any of the dialects that spreadsheets save.

It has a row per person and day, with the columns that docs/surveys.md lists.
"""

import codecs
import csv
import io
import re
import sys
from pathlib import Path

import pandas as pd

SYNONYMS = {"day": "replicate", "weight": "weight_day1", "pregnant": "pregnancy"}
SEXES = {"1": "male", "male": "male", "m": "male", "2": "female", "female": "female", "f": "female"}
LABELS = ["subject", "sex", "stratum", "psu"]  # the other columns hold numbers
MISSING = ["", ".", "na", "n/a", "#n/a", "nan", "null"]
STATUS, PREGNANT = "recall_status", "pregnant"
# CDC's codes are 1 for pregnant, 2 for not pregnant, and 3 where it could not be told.
YES, NOT_YES = ["1", "true", "yes"], ["0", "2", "3", "false", "no"]


def read_recall_csv(path: Path, roles: list[str], features: list[str]) -> pd.DataFrame:
    """The reliable recalls, indexed by line. It must have the roles, and may lack features."""
    cells = _read_cells(path)
    cells = _select(cells, [*roles, STATUS, PREGNANT, *features])
    if absent := [name for name in roles if name not in cells]:
        raise ValueError(f"The header of {path} lacks {', '.join(absent)}.")
    cells = cells.mask(cells.apply(lambda column: column.str.lower().isin(MISSING)))
    recalls = cells.assign(**_to_numbers(cells.drop(columns=[*LABELS, PREGNANT], errors="ignore")))
    if PREGNANT in recalls:
        answers = _without_decimals(cells[PREGNANT].fillna("no")).str.lower()
        _refuse(cells[PREGNANT], ~answers.isin(YES + NOT_YES), f"is none of {YES + NOT_YES}")
        recalls[PREGNANT] = answers.isin(YES)
    if STATUS in recalls:
        _refuse(cells["subject"], recalls[STATUS].isna(), f"has no {STATUS}")
        is_reliable = recalls.pop(STATUS) == 1
        if n_others := (~is_reliable).sum():
            print(f"Left out {n_others} rows whose {STATUS} is not 1.", file=sys.stderr)
        recalls = recalls[is_reliable]
    if recalls.empty:
        raise ValueError(f"{path} has a header, but no reliable recalls.")
    for name in roles:
        if (unknown := recalls.index[recalls[name].isna()]).size:
            raise ValueError(f"Line {unknown[0]} has no {name}. Fill it in or remove the line.")
    labels = recalls[LABELS].apply(_without_decimals)
    sexes = labels["sex"].str.lower().map(SEXES)
    _refuse(labels["sex"], sexes.isna(), "is none of male, female, 1 and 2")
    recalls = recalls.assign(**labels.assign(sex=sexes))
    _refuse(recalls["subject"], recalls.duplicated(["subject", "day"]), "has the same day twice")
    return recalls


def _without_decimals(codes: pd.Series) -> pd.Series:
    """A spreadsheet may write the same code as 145 in one row and as 145.0 in another."""
    return codes.str.replace(r"[.,]0+$", "", regex=True)


def _read_cells(path: Path) -> pd.DataFrame:
    """Text under the header, which is the first line that names the subject."""
    text = _decode(path)
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator)
        rows = ([cell.strip() for cell in row] for row in reader)
        try:
            header = next((row for row in rows if row[1:] and "subject" in map(_key, row)), None)
            lines = [(reader.line_num, row) for row in rows if any(row)]
        except csv.Error as error:
            raise ValueError(f"{path} is not a CSV, or has an unclosed quote: {error}.") from None
        if header:
            break
    else:
        raise ValueError(f"{path} needs a header that names its columns, subject among them.")
    width = max(at for at, name in enumerate(header, 1) if name)
    for line, row in lines:
        if len(row) < width or any(row[len(header) :]):
            raise ValueError(
                f"Line {line} has {len(row)} cells, but the header has {width}. Remove any notes; "
                "decimal commas need semicolons or tabs between the columns."
            )
    cells, numbers = [row[:width] for _, row in lines], [line for line, _ in lines]
    return pd.DataFrame(cells, numbers, header[:width], dtype=object)


def _decode(path: Path) -> str:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    raw = path.read_bytes()
    try:
        is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")  # in any code page, this keeps different labels different
    if "\0" in text:
        raise ValueError(
            f"{path} is not text, or has an unknown encoding. Save it as UTF-8 CSV. For NHANES "
            "transport files, give their folder."
        )
    return text


def _key(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()


def _select(cells: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    keys, chosen = cells.columns.map(_key), {}
    for name in names:
        found = cells.loc[:, keys.isin([_key(name), _key(SYNONYMS.get(name, name))])]
        if found.shape[1] > 1:
            raise ValueError(f"The columns {list(found)} could each be {name}. Keep one.")
        if found.shape[1]:
            chosen[name] = found.iloc[:, 0]
    return pd.DataFrame(chosen)


def _to_numbers(cells: pd.DataFrame) -> pd.DataFrame:
    """Commas are decimal only if one of them cannot be a thousands separator."""

    def holds(pattern: str) -> bool:
        return any(cells[name].dropna().str.fullmatch(pattern).any() for name in cells)

    has_commas = holds(r"(?![1-9]\d{0,2},\d{3}$)\d*,\d+")
    text = cells
    if has_commas:
        swap = str.maketrans(",.", ".,")
        text = cells.apply(lambda column: column.str.translate(swap))
    numbers = text.apply(pd.to_numeric, errors="coerce").astype(float)
    for name in cells:
        _refuse(
            cells[name],
            numbers[name].isna() & cells[name].notna(),
            f"is not a plain number with a decimal {'comma' if has_commas else 'point'}. Remove "
            "any text and thousands separators",
        )
    return numbers


def _refuse(column: pd.Series, is_faulty: pd.Series, problem: str) -> None:
    if is_faulty.any():
        line = is_faulty.idxmax()
        raise ValueError(f"Line {line}: {column.name} {column[line]!r} {problem}.")
