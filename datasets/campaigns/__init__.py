"""Real measurement campaigns."""
