"""From the bytes of a file to columns with a meaning."""
