"""Multiple imputation by chained equations that agree with the outcome's model."""
