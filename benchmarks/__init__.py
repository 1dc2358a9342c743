"""Comparisons with peer tools, each measured in one run."""
