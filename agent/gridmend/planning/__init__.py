"""From a fault to a verified plan.

The method is that of S. Poudel and A. Dubey, "A Two-Stage Service Restoration Method for Electric Power Distribution
Systems". "The paper" and the numbers of equations in this package refer to it, and `docs/method.md` maps each to its
function. Begin reading at `planner.py`, and then at `search/steps.py`.
"""
