"""The model check: what the fit expects, against what the replicates show."""
