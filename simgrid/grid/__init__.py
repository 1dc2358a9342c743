"""The network: buses, branches, admittances and topology."""
