"""Reruns the three papers' simulations, and writes docs/papers.md."""
