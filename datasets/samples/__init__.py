"""The particles of other people's algorithms."""
