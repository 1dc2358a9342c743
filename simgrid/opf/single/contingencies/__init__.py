"""Security against many outages: screening them, and solving with only those that bind."""
