"""This package writes GPUMD's inputs, knows its limits and reads its outputs."""
