# Every scenario starts from the solution at the default parameters.
kind: base
