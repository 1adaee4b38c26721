"""Makes and measures structures."""
