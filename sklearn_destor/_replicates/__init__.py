"""User input, read into one packed form, checked and summarised without a model."""
