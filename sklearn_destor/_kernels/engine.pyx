"""The compiled loops: one unit, so that the parts inline, built once for each lane width."""

cimport cython
from libc.math cimport INFINITY, cosh, erfc, exp, fabs, isfinite, log, log1p, sin, sqrt, tan, tanh
from libc.string cimport memcpy, memset

import numpy as np

include "lanes.pxi"
include "tables.pxi"
include "spline.pxi"
include "simplex.pxi"
include "mixture.pxi"
include "copula.pxi"
include "interfaces.pxi"
include "population.pxi"
include "transport.pxi"
include "rotation.pxi"
include "location_scale.pxi"
include "target.pxi"
include "subject_step.pxi"
include "parameter_step.pxi"
include "integration.pxi"
