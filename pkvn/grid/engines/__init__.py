"""Ways to take psi to exp(L dt) psi. ``pkvn.case.engines`` lists them."""
