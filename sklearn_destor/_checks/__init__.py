"""Checks of the data and of a fit, and the words of their warnings."""
