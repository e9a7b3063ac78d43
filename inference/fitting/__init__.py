"""Channel models fitted to readings at surveyed distances."""
