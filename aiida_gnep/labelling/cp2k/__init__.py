"""This engine labels with CP2K."""
