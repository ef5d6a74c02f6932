"""Regression on Gaussian covariates with gaps, for any family of outcomes."""
