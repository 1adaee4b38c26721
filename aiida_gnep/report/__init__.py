"""The files that a campaign hands to its user."""
