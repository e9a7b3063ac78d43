"""From tables to a site, and back."""
