"""Controllers that plan ahead on forecasts."""
