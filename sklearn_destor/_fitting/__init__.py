"""From validated replicates to a fitted model, and that model to and from a file."""
