"""AiiDA workflows from structures to a validated neuroevolution potential.

Data types, CalcJobs and WorkChains are loaded by entry point: ``WorkflowFactory("gnep.campaign")``.
"""

from importlib.metadata import version

__all__ = ["__version__"]

# AiiDA records this on every process node.
__version__ = version("aiida-gnep")
