"""Fixtures for tests that run AiiDA processes."""
