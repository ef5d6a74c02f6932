"""Measurements of accuracy and speed. Each module rewrites its section of docs/figures.md."""
