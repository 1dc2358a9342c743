"""Controllers that act on local measurements: inverter curves and tap changers."""
