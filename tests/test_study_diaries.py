"""The study's part on real diaries, run on a simulated file of the same layout."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from examples.benchmarks.study import diaries


def test_there_are_no_tasks_without_the_file():
    assert diaries.make_tasks(None) == []


def test_diaries_are_read_fitted_and_reported(tmp_path, monkeypatch):
    rng, nutrients = np.random.default_rng(0), diaries.NUTRIENTS[0]
    weeks = rng.lognormal(3, 0.3, (330, 1, 3)) * rng.lognormal(0, 0.3, (330, 7, 3))
    weeks[0, 2, 1] = 0
    frame = pd.DataFrame(weeks.reshape(-1, 3), columns=nutrients)
    frame["subject"], frame["day"] = np.divmod(frame.index, 7)
    path = tmp_path / "inca2_adults.csv"
    frame.sample(frac=1, random_state=0).to_csv(path, index=False)
    assert_allclose(diaries.read_weeks(path, nutrients), weeks[1:])

    monkeypatch.setattr(diaries, "N_SUBJECTS", 300)
    monkeypatch.setattr(diaries, "N_SIMULATED", 5000)
    tasks = diaries.make_tasks(str(tmp_path))
    rotation, reference = (task.measure(1) for task in tasks[:2])
    # The 5th and 95th percentile of 300 such weeks have a standard error of 4%.
    assert np.abs([rotation["error"], reference["error"]]).max() < 16
    results = {task.name: {} for task in tasks}
    results |= {tasks[0].name: {1: rotation}, tasks[1].name: {1: reference}}
    gap = rotation["score"] - reference["score"]
    assert f"| rotation | 1 | {gap:.2f} |" in diaries.report(results)[-1]
