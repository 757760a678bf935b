"""The scripts in examples/ run, and the survey example reads what spreadsheets save."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats

EXAMPLES = Path(__file__).parents[1] / "examples"
LAST_WORDS = {
    "pipeline.py": "protein_g_usual",
    "grid_search.py": "log pseudo Bayes factor",
    "density_grid.py": "at 5:",
}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def run_briefly(short_chains, monkeypatch, capsys):
    """Run a script with short chains, and return what it prints."""

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        with parallel_config(backend="sequential"):
            runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("script", LAST_WORDS)
def test_runs_with_short_chains(script, run_briefly):
    output = run_briefly(script)
    assert LAST_WORDS[script] in output
    assert not re.search(r"\bnan\b", output, re.IGNORECASE)


@pytest.mark.slow
@pytest.mark.parametrize("script", LAST_WORDS)
def test_runs_as_written_without_a_warning(script):
    done = subprocess.run([sys.executable, EXAMPLES / script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert LAST_WORDS[script] in done.stdout


@pytest.fixture(scope="module")
def survey():
    """Adults' medians are 400 and 200. Children, day 2 and failed recalls would lower them."""
    rng, n = np.random.default_rng(0), 400
    people = pd.DataFrame({"subject": np.arange(n), "sex": 1 + np.arange(n) % 2, "stratum": 145})
    people = people.assign(psu=rng.integers(1, 3, n), age=rng.choice([5, 30, 45, 60], n))
    people = people.assign(weight_day1=rng.uniform(2e4, 6e4, n).round(4), région="Québec")
    usual = rng.lognormal(0, 0.25, n) * np.where(people["age"] < 19, 50, 400) / people["sex"]
    days = [
        people.assign(
            replicate=day,
            weekend=rng.integers(2, size=n),
            magnesium_mg=(ratio * usual * rng.gamma(50, 1 / 50, n)).round(1),
            recall_status=1,
        )
        for day, ratio in [(1, 1), (2, 0.6)]
    ]
    days[1].loc[:20, ["recall_status", "magnesium_mg", "weekend"]] = 5, np.nan, np.nan
    return pd.concat(days, ignore_index=True)


@pytest.fixture(scope="module")
def read_survey():
    return runpy.run_path(str(EXAMPLES / "survey_table.py"))["read_survey"]


def test_survey_table_recovers_the_adults_first_day(survey, tmp_path, run_briefly):
    survey.to_csv(tmp_path / "s.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    output = run_briefly("survey_table.py", tmp_path / "s.csv")
    table = np.array(re.findall(r"([\d.]+) \([\d.]+\)", output), dtype=float).reshape(6, 2)
    # Four standard errors, for 150 adults of each sex.
    np.testing.assert_allclose(table[2], [400, 200], rtol=4 * 1.25 * 0.3 / np.sqrt(150))
    below = stats.lognorm.cdf([350, 265], 0.25, scale=[400, 200])
    assert np.all(np.abs(table[5] / 100 - below) < 4 * 1.25 * np.sqrt(below * (1 - below) / 150))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("sep", "decimal"), [",.", ";,", ";.", "\t,", "\t."])
def test_spreadsheet_dialects_read_alike(survey, read_survey, tmp_path, encoding, sep, decimal):
    dialect = {"encoding": encoding, "sep": sep, "decimal": decimal, "lineterminator": "\r\n"}
    survey.to_csv(tmp_path / "s.csv", index=False, **dialect)
    pd.testing.assert_frame_equal(read_survey(tmp_path / "s.csv"), survey.drop(columns="région"))


@pytest.mark.parametrize(
    ("change", "dialect", "message"),
    [
        ({}, {"encoding": "utf-16-le"}, "unknown encoding"),
        ({}, {"decimal": ","}, "decimal commas need semicolons"),
        ({}, {"header": False}, "must name the columns"),
        ({"weight_day1": "81.714,5"}, {"sep": ";", "decimal": ","}, "weight_day1.*thousands"),
        ({"weight_day1": "81,714"}, {}, "weight_day1.*thousands"),
        ({"psu": "first"}, {}, "psu.*not plain numbers"),
    ],
)
def test_unreadable_files_get_a_reason(survey, read_survey, tmp_path, change, dialect, message):
    survey.assign(**change).to_csv(tmp_path / "s.csv", index=False, **dialect)
    with pytest.raises(SystemExit, match=message):
        read_survey(tmp_path / "s.csv")
