"""Ready-made games, written with the public interface alone."""
