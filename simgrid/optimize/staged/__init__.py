"""Convex quadratic programmes over periods, which stores tie together."""
