"""The gradient of the log marginal likelihood.

`likelihood` runs the filter and ties its value to autograd. `genealogy` finds the paths that survive,
`density` writes the density of one step of a path, `adjoint` differentiates that, and `score` runs it back
along the paths.
"""
