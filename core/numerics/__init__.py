"""Arithmetic that the kernels of models, filters and estimators share."""
