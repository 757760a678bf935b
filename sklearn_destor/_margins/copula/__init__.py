"""Joins the features' fits: their shared sampling error, and the two copulas."""
