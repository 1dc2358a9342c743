"""The interior-point method of `low_memory` for long plans, which works on a few periods at a time."""
