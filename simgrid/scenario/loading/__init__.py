"""From a validated document to a scenario with every file read and every name resolved."""
