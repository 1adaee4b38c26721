"""This package holds the engines that label, with their settings and the test of precision."""
