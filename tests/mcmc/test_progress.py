"""What a verbose fit shows on a terminal, and in a log."""

import io
import re
import subprocess
import sys

import pytest

from sklearn_destor._mcmc import progress
from sklearn_destor._mcmc.threads import workers


class Terminal(io.StringIO):
    def isatty(self):
        return True


def last_frame(monkeypatch, work):
    """The stage and the percentage that stay on a terminal once the work is done."""
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with workers(2, verbose=True) as team:
        work(team)
    assert terminal.getvalue().count("\n") == 1
    stage, percentage = re.match(r"(.*): +(\d+)%", terminal.getvalue().split("\r")[-1]).groups()
    return stage, int(percentage)


def test_the_bar_counts_the_iterations_of_nested_work_on_all_threads(monkeypatch):
    def task(nested):
        nested.announce("ignored", 1)
        nested.progress("ignored", 1.0)
        for _ in range(100):
            nested.checkpoint(1)

    def work(team):
        team.announce("warming up", 50)
        team.checkpoint(50)
        team.announce("choosing", 1000)
        team.map(task, [team.inline() for _ in range(6)])

    assert last_frame(monkeypatch, work) == ("choosing", 60)


@pytest.mark.parametrize(
    ("shares", "shown"), [([0.2, 0.7, 0.4], 70), ([0.3, float("nan")], 30), ([-1], 0), ([3], 100)]
)
def test_the_bar_shows_the_best_share_of_the_way_to_convergence(monkeypatch, shares, shown):
    def work(team):
        team.progress("finding the mode", 0.9)
        team.announce("sampling", 10)
        team.map(lambda share: team.progress(f"sampling ({share})", share), shares)
        team.announce("sampling (one more round)", 10)
        team.checkpoint(5)

    assert last_frame(monkeypatch, work) == ("sampling (one more round)", shown)


def test_a_log_of_a_long_fit_has_a_few_lines(monkeypatch, capsys):
    second = 0
    monkeypatch.setattr(progress, "monotonic", lambda: second)
    with workers(1, verbose=True) as team:
        team.announce("warming up", 10)
        team.checkpoint(10)
        for second in range(100):
            team.progress(f"sampling (ESS {4 * second} of 400)", second / 100)
            team.checkpoint(50)
    assert capsys.readouterr().err.split("\n") == [
        "warming up",
        "sampling (ESS 0 of 400)",
        "sampling (ESS 60 of 400): 15% after 15 s",
        "sampling (ESS 120 of 400): 30% after 30 s",
        "sampling (ESS 240 of 400): 60% after 60 s",
        "",
    ]


def test_nothing_is_shown_unless_asked_for(capsys):
    with workers(1) as team:
        team.announce("warming up", 10)
        team.checkpoint(10)
        team.progress("sampling", 0.5)
    assert capsys.readouterr() == ("", "")


def test_the_import_leaves_out_notebook_widgets_and_arviz():
    """tqdm's notebook bar is what warns of IProgress where ipywidgets is missing."""
    script = "import sys, sklearn_destor; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "tqdm" in modules
    assert not modules & {"tqdm.auto", "tqdm.autonotebook", "tqdm.notebook", "arviz_stats"}
