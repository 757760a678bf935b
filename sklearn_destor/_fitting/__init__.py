"""From validated replicates to a fitted model."""
