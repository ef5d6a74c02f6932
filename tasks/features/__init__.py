"""From an extract's columns and its spec to the estimators' inputs and arguments."""
