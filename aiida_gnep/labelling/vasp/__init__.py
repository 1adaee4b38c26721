"""The engine that labels with VASP."""
