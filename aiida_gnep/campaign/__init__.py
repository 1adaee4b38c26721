"""A campaign file becomes a builder in four steps: ``file`` with ``schema``, ``nodes``, ``inputs`` and ``builder``."""
