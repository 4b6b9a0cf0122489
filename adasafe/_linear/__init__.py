"""The fast route for linear models: proximal Newton steps on a working set of dynamic length.

route.py        which way a loss goes, and its two ways
centring.py     the same fit on columns of mean zero
compress.py     the same least squares on fewer rows, for a path
certificate.py  the result in the user's variables
model.py        the loss over one flat vector
newton.py       the steps, and when they end
working_set.py  which coordinates a step may move
gram.py         their Hessian; sparse.py for a sparse matrix
quadratic.py    the small dense problem that a step solves, with factor.py
line.py         how far to take the step
"""
