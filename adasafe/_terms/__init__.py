"""The route for terms h(Lx). Start at `route`.

A `primal_dual` iteration, in one of the `metrics`, comes near the solution cheaply. `rounds` of the
method of multipliers then finish what is left, by the default route on the augmented `lagrangian`, until
their `findings` certify it. `implicit` gives the derivatives.
"""
