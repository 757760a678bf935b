"""Roy and Sarkar's simulation study, with peers and with designs that resemble real recalls.

From the repository root: ``python -m examples.benchmarks.study --help``.
"""
