"""What the checks of a crystal's properties share."""
