"""This engine labels with VASP."""
