"""What is said about a posterior: intervals, bands, evidence and forecasts."""
