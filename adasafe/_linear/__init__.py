"""The fast route for linear models.

It gets close to the solution by cheap means, and hands that point to the default route, which alone
issues the certificate and which finishes whatever the cheap means could not.

    route.py        the order of the stages
    centring.py     the same fit on columns of mean zero
    model.py        the loss over one flat vector, and the statistics of its columns
    penalty.py      the proxes whose zeros a working set can exploit
    working_set.py  which coordinates to work on, and for how long
    newton.py       one Newton-type step on them, taken only as far as it helps
    subspace.py     their columns and their Hessian
    quadratic.py    the small dense problem that the step solves
"""
