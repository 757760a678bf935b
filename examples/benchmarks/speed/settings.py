"""How large each case is."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

N_JOBS = 2


def fixed(n_warmup: int, n_draws: int) -> dict[str, Any]:
    return {"n_warmup": n_warmup, "max_iter": n_draws, "target_ess": None}


@dataclass(frozen=True)
class Settings:
    """The dictionaries hold parameters of the estimator."""

    n_subjects: int = 1000
    data_seeds: tuple[int, ...] = (1, 2, 3, 4, 5)
    default_run: dict[str, Any] = field(default_factory=dict)
    long_chain: dict[str, Any] = field(default_factory=lambda: fixed(300, 4700))

    nuts_seconds: float = 90
    nuts_warmup: int = 150
    xdgmm: dict[str, int] = field(default_factory=dict)

    # About as long as a default fit, so that setting up weighs as much as it does there.
    paired_run: dict[str, Any] = field(default_factory=lambda: fixed(300, 500))
    n_repeats: int = 3

    subject_counts: tuple[int, int] = (10_000, 100_000)
    million: int = 1_000_000
    subjects_run: dict[str, Any] = field(default_factory=lambda: fixed(50, 30))
    feature_counts: tuple[int, ...] = (3, 5, 10, 20)
    features_run: dict[str, Any] = field(default_factory=lambda: fixed(300, 500))
    grid_size: int = 100

    nhanes_csv: Path | None = None
    n_seeds: int = 10
    seeds_error_model: str = "multiplicative"
    seeds_target_ess: float = 400

    smoke: bool = False


_TINY = fixed(10, 16) | {"n_chains": 2}
SMOKE = Settings(
    n_subjects=60,
    data_seeds=(1, 2),
    default_run=_TINY,
    long_chain=_TINY,
    nuts_seconds=2,
    nuts_warmup=20,
    xdgmm={"max_iter": 2},
    paired_run=_TINY,
    n_repeats=1,
    subject_counts=(60, 600),
    million=1000,
    subjects_run=_TINY,
    feature_counts=(3, 5),
    features_run=_TINY,
    grid_size=5,
    n_seeds=3,
    smoke=True,
)
