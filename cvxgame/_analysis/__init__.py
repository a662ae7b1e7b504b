"""Which of the guarantees in the paper hold for a game."""
