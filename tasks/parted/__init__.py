"""A refresh of a Parquet extract that is too long to hold. No process sees more than a part."""
