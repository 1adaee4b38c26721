"""This package fits a model to labelled frames."""
