"""Active learning: where to look, what to label next, and when to stop."""
