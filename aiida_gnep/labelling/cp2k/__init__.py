"""The engine that labels with CP2K."""
