"""Networks whose nodes move."""
