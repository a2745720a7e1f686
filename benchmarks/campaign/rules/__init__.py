"""The judge's rules, a family to a file. They share no code with the interlocks, the locator or the planner."""
