"""The route for terms h(Lx). Start at `route`.

A `primal_dual` iteration comes near the solution cheaply, in one of the `metrics`; for a dense one,
g is `folded` in. `rounds` of the default route on the augmented `lagrangian` then finish what is
left, until their `findings` certify it. `implicit` gives the derivatives.
"""
