"""Sportisse, Boyer and Josse, "Imputation and low-rank estimation with MNAR data"."""
