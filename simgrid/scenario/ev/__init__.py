"""Electric vehicles: session logs and the fleet model."""
