"""One description of a simulation, one form of result, and the two engines between them."""
