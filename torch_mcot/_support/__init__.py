"""What every room needs: checks, errors, archives, memory, random streams, shards, dispatch."""
