"""The checks that validate a potential: what each one simulates, and what it makes of the result."""
