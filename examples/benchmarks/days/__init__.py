"""Fits to two days of people who recorded many, judged against all of their days."""
