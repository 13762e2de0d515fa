"""The OD demand estimator: its unknowns, linear model, start, diagnosis and settings."""
