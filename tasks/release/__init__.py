"""What a refresh publishes: its results, the stored model, provenance and the store."""

from tasks.release.releases import open_release as open_release
