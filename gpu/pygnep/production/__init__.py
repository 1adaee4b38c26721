"""This package puts a finished potential to work: it runs a user's MD, and reports what left the training data."""
