"""Runs the sampler on one model, and names its draws."""

import numpy as np

from .._mcmc.convergence import PERCENTILES
from .._mcmc.run import Run
from .._mcmc.threads import Workers
from .._settings import Schedule, Settings
from .models.error_model import ErrorModel
from .models.joint import JointModel
from .models.pilot import Pilot
from .posterior.draws import JointPosterior
from .sampler.run import run_chains


def sample_posterior(
    pilot: Pilot,
    errors: ErrorModel,
    settings: Settings,
    schedule: Schedule,
    seed: np.random.SeedSequence,
    team: Workers,
) -> tuple[JointPosterior, Run]:
    model = JointModel(pilot, errors, settings)
    run = run_chains(model, schedule, seed, team)
    shape = pilot.scale.n_features, len(PERCENTILES)
    percentiles = run.monitored[..., : np.prod(shape)].reshape(*run.draws.shape[:2], *shape)
    arrays = {"percentile": percentiles} | model.unpack(run.draws)
    # Contiguous, as they will be after loading, so that answers agree to the last bit.
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    return JointPosterior(arrays, pilot.data.labels, float(model.weights.sum()), errors), run
