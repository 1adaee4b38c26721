"""This is the CUDA back end. It does not import CuPy before a GPU is asked for."""
