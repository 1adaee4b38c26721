"""The parts of active learning that AiiDA records."""
