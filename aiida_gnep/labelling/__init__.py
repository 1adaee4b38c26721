"""What the labelling work chains are made of: engines, settings, reuse and merging."""
