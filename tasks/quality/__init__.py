"""What is wrong with an extract: the gate, diagnostics, suspected codes, outliers and drift."""
