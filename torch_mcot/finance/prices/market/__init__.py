"""What is known of the asset at each date: option prices from quotes or laws, free of arbitrage."""
