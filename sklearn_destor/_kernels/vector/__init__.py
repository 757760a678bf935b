"""Holds the vector build of the engine, on platforms that have one."""
