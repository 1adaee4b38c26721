"""CalcJobs."""
