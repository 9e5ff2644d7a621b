"""Follow an environment's own code on symbols, and write what it computes as equations.

Nothing rests on the tracer being right: `init` and every run compare its equations with the environment itself.
"""
