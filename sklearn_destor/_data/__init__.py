"""User input, read into one packed form and summarised without a model."""
