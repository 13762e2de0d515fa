"""The one estimator of OD demand: its unknowns, linear model, start, diagnosis and settings."""
