"""Defines the node types, and reads files and calculations into them."""
