"""``architecture auto`` and ``prior``: choosing the model on held-out frames."""
