"""What a set of frames holds, and what in it looks wrong."""
