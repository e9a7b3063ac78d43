"""Message-passing methods."""
