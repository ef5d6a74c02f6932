"""Sportisse, Boyer and Josse, "Estimation and imputation in PPCA with MNAR data"."""
