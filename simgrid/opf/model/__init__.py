"""The parts that every optimal power flow is built from: flows, limits and generators."""
