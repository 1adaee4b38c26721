"""Parsers, named after their CalcJobs."""
