"""Time series: from files, from the weather and demand models, and as forecasts."""
