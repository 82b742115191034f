"""From a stack and its PSFs to one sharper image. Start at `result.solve_stack`.

The way leads through inputs, estimation, solver, methods and quality.
"""
