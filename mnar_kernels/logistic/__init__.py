"""Logistic regression on incomplete covariates."""
