"""What a refresh publishes: its results, the stored model, provenance and the store."""
