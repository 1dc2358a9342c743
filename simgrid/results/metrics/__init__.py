"""Tables of figures that are computed from stored runs."""
