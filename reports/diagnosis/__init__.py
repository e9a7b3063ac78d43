"""What an engineer should know before using a result."""
