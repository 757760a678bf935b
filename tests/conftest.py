import pytest

import sklearn_destor

SHORT = {"n_chains": 1, "n_warmup": 50, "max_iter": 32, "target_ess": None}


@pytest.fixture
def short_chains(monkeypatch):
    """Code that imports DensityDeconvolver from now on gets very short chains."""
    deconvolver = sklearn_destor.DensityDeconvolver

    def shortened(*args, **kwargs):
        return deconvolver(*args, **kwargs | SHORT)

    shortened.load = deconvolver.load
    monkeypatch.setattr(sklearn_destor, "DensityDeconvolver", shortened)
