def with_derivatives(*a): pass
