"""Exact, sparse derivatives of plain NumPy code.

F is called once with a stand-in for x, which records the arithmetic that is done with it. The
record, a *tape*, is then run on batches of points and differentiated.

    F --(array, rebinding)--> Tape --+-- large arrays: NumPy and SciPy (program, jacobian)
    importers --------------> Tape --+-- small arrays: CasADi (compiled)

Every scalar on the tape is a *node*, and is known by an integer. A traced array is just an integer
array of nodes. So NumPy itself does all indexing, reshaping and assignment, views included, and
only arithmetic adds a *step* to the tape. A node never changes its meaning: an update in place
stores new nodes in the array.

    trace        the way in: records F, checks the tape against F, and chooses how to run it
    tape         nodes and steps, and how a node depends on x
    elementwise  the functions that a step may apply, and their slopes
    array        the stand-in for x, and NumPy's functions on it
    rebinding    stand-ins for `np.zeros`, `math.exp` and others that an array cannot intercept
    leftovers    takes stand-ins out of the data in which F has kept them
    program      a tape as NumPy calls on a batch
    jacobian     its sparse Jacobian, whose entries are written to the tape as further steps
    adjoint      the gradient of one number, likewise written to the tape
    merging      many narrow steps as few wide ones
    compiled     a tape as CasADi's scalar expressions, and their Jacobian

Whatever the tape cannot express, such as `if x[0] > 0`, raises `Untraceable` with the reason, and
the caller falls back on finite differences. Even a trace that succeeds is a guess, since F may
treat the stand-in differently from numbers. So every answer is confirmed with F itself.
"""
