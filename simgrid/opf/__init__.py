"""Optimisation problems posed on a grid."""
