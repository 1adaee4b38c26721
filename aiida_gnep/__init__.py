"""AiiDA workflows from structures to a validated neuroevolution potential."""
