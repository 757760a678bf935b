"""The joint engine's posterior to arrays, and back."""

from typing import Any

import numpy as np

from .._joint.models.joint import ERROR_LAWS
from .._joint.models.scale import Scale
from .._joint.posterior.draws import JointPosterior
from . import layout
from .entries import (
    CORRELATION,
    LIMITS,
    NON_NEGATIVE,
    POSITIVE,
    SHARE,
    SIMPLEX,
    SPANS,
    Entry,
    Reader,
    Rule,
    State,
    Table,
    stored,
)
from .layout import AT_LEAST_TWO, MODEL_NAME

_EDGES = Rule(
    "negative then positive, and infinite in all draws or in none",
    lambda a: (a * [-1, 1] > 0) & (np.isinf(a) == np.isinf(a[:1, :1])),
)

JOINT: Table = {"error_model": Entry("name", str, rule=MODEL_NAME)}
JOINT_SCALE: Table = {
    "unit": Entry("unit", float, "features", POSITIVE),
    "centre": Entry("centre", float, "features"),
    "width": Entry("width", float, "features", POSITIVE),
    "shift": Entry("shift", float, "features"),
    "gain": Entry("gain", float, "features", POSITIVE),
    "bounds": Entry("bounds", float, "features 2", LIMITS),
    "reach": Entry("reach", float, "features 2", SPANS),
    "blur": Entry("blur", float, "features", NON_NEGATIVE),
}
JOINT_DRAWS: Table = {
    "atom_mean": Entry("atom_mean", float, "chains draws atoms"),
    "atom_sd": Entry("atom_sd", float, "chains draws atoms", POSITIVE),
    "weight": Entry("weight", float, "chains draws features atoms", SIMPLEX),
    "edge": Entry("edge", float, "chains draws features 2", _EDGES),
}

_KNOTS: Table = {"n_knots": Entry("n_knots", int, rule=AT_LEAST_TWO)}
_ZEROS: Table = {"zero_stand_in": Entry("zero_stand_in", float, "features", POSITIVE)}
_ADDITIVE: Table = _KNOTS | {"shapes": Entry("shapes", float, "shapes 3")}
_ADDITIVE_DRAWS: Table = {
    "log_noise_spline": Entry("log_noise_spline", float, "chains draws features n_knots+2"),
    "error_weight": Entry("error_weight", float, "chains draws features shapes", SIMPLEX),
    "error_correlation": Entry(
        "error_correlation", float, "chains draws features features", CORRELATION
    ),
    "loose_share": Entry("loose_share", float, "chains draws", SHARE),
}
_ROTATION: Table = {
    "householder": Entry("householder", bool),
    "learns_scales": Entry("learns_scales", bool),
    "base_scale": Entry("base_scale", float, "features", POSITIVE),
    "log_norm_centre": Entry("log_norm_centre", float),
    "log_norm_spread": Entry("log_norm_spread", float, rule=POSITIVE),
}
# Format version 3 added these. An earlier file reads as if both were false.
_ROTATION_PARTS: Table = {
    "mixed": Entry("mixed", bool),
    "learns_slopes": Entry("learns_slopes", bool),
}
_ROTATION_DRAWS: Table = {
    "log_kappa_spline": Entry("log_kappa_spline", float, "chains draws features n_knots+2"),
    "log_s2_spline": Entry("log_s2_spline", float, "chains draws n_knots+2"),
    "log_scale": Entry("log_scale", float, "chains draws features", only_if="learns_scales"),
    "log_scale_slope": Entry(
        "log_scale_slope", float, "chains draws features", only_if="learns_slopes"
    ),
    "wide_share": Entry("wide_share", float, "chains draws", SHARE, only_if="mixed"),
    "wide_ratio": Entry("wide_ratio", float, "chains draws 2", POSITIVE, only_if="mixed"),
}
# By error model: its constants, and its draws.
JOINT_ERRORS: dict[str, tuple[Table, Table]] = {
    "rotation": (_KNOTS | _ROTATION | _ROTATION_PARTS | _ZEROS, _ROTATION_DRAWS),
    "additive": (_ADDITIVE, _ADDITIVE_DRAWS),
    "multiplicative": (_ADDITIVE | _ZEROS, _ADDITIVE_DRAWS),
    "none": ({}, {}),
}


def write_joint(posterior: JointPosterior) -> State:
    errors = posterior.errors
    constants, draws = JOINT_ERRORS[errors.name]
    return (
        stored("joint", JOINT, {"name": errors.name})
        | stored("scale", JOINT_SCALE, errors.scale)
        | stored("errors", constants, errors, apart=("scale",))
        | stored("draws", layout.DRAWS | JOINT_DRAWS | draws, posterior.by_chain)
    )


def read_joint(reader: Reader, **common: Any) -> JointPosterior:
    name = reader.read("joint", JOINT)["name"]
    constants, draws = JOINT_ERRORS[name]
    if reader.version < 3:
        constants = {key: entry for key, entry in constants.items() if key not in _ROTATION_PARTS}
        reader.sizes |= dict.fromkeys(_ROTATION_PARTS, 0)
    scale = Scale(**reader.read("scale", JOINT_SCALE))
    errors = ERROR_LAWS[name](scale, **reader.read("errors", constants))
    by_chain = reader.read("draws", layout.DRAWS | JOINT_DRAWS | draws)
    return JointPosterior(by_chain=by_chain, errors=errors, **common)
