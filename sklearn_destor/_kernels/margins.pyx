"""The margins engine's compiled loops: one unit, built once for each lane width."""

cimport cython
from libc.math cimport INFINITY, asinh, cos, exp, expm1, floor, isfinite, log, sin, sqrt, tanh
from libc.string cimport memcpy, memset

import numpy as np

include "simd/lanes.pxi"
include "maths/tables.pxi"
include "margin/common.pxi"
include "margin/predictors.pxi"
include "margin/curves.pxi"
include "margin/density.pxi"
include "margin/errors/table.pxi"
include "margin/errors/sinh_arcsinh.pxi"
include "margin/errors/box_cox.pxi"
include "margin/eating.pxi"
include "margin/likelihood.pxi"
include "margin/masses.pxi"
include "sampling/margin_chain.pxi"
