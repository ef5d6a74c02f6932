"""The risk model, its validation out of fold, and its sensitivity to the shifts."""
