"""This package chooses the model on held-out frames, for ``architecture auto`` and ``prior``."""
