"""Each kind of limit as a linear row, one to a file.

A row takes its slopes from the linear model and its constant from an AC power flow, so it is exact at that point,
losses included. `docs/method.md` maps the constraints of Poudel and Dubey's paper to these functions.
"""
