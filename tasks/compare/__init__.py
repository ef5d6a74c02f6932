"""Which method suits this registry, by the papers' two protocols."""
