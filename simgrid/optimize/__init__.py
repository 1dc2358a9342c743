"""Numerics that know no grid."""
