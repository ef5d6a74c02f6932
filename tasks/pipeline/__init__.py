"""The models of one release as a whole: fitted once, and then applied to any rows."""
