"""The route for terms h(Lx). Start at `route`.

Where L has a narrow band, an `interior` method comes first: `mehrotra`'s steps, on the `kinks` of g
and h, with the systems of `bands`. Otherwise a `primal_dual` iteration comes near the solution, in
one of the `metrics`. For the first, and for a dense metric, g is `folded` in. Each such `leg` hands
over to `rounds` of the default route on the augmented `lagrangian`, which finish what is left until
their `findings` certify it, `easing` weights that prove too firm.
`implicit` gives the derivatives.
"""
