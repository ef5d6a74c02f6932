"""Why values are missing, and what to put in their place: mechanisms, fills and draws."""
