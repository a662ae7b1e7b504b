"""What can be wrong with a game: empty sets, unbounded or non-convex costs, and domains."""
