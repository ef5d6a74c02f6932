"""From a file to an extract: the readers, cell parsing, type inference and resolving the spec."""
