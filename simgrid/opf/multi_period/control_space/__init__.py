"""Plans whose only variables are the devices' powers; the grid enters by its power flow and sensitivities."""
