"""This package holds one description of a simulation, one form of result, and the MD engines between them."""
