"""Wall time to a converged answer, against peers and at scale.

From the repository root: ``python -m examples.benchmarks.speed --help``.
"""
