"""Looking beyond a local minimum: for better configurations, and for what they would gain."""
