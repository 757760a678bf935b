"""The estimator: its parameters, the steps of a fit in order, and refits."""
