"""The simulation: processes, the plant, the controller protocol and the recorder."""
