import numpy as np

from sklearn_destor import Estimate


def test_prints_to_the_precision_of_its_interval():
    assert str(Estimate(0.08316, 0.06915, 0.09772, None)) == "0.083 (0.069 to 0.098)"
    value, lower, upper = np.array([[[1149.9, np.inf]], [[1090.8, np.inf]], [[1196.6, np.inf]]])
    assert str(Estimate(value, lower, upper, None)) == "[[1150 (1091 to 1197)  inf (inf to inf)]]"
