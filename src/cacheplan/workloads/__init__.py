"""Where problems come from: generators, access logs and forecasts."""
