"""The default solver. Start at `solve`, which states the cost, and `admm`, which minimises it."""
