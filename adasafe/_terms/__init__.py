"""The route for terms h(Lx). Start at `route`.

Where L has a narrow band, an `interior` method comes first: `mehrotra`'s steps, on the `kinks` of g
and h, with the systems of `bands`. Any other small problem takes the method of multipliers with
`dense` Newton steps. For both, g is `folded` in as one more term. A large problem is approached by
a `primal_dual` iteration in diagonal `metrics`, and finished by the method of `multipliers` around
the default route. The `findings` test its augmented `lagrangian`, and `easing` lowers a penalty
parameter that is too large. `implicit` gives the derivatives.
"""
