# A scrambled Sobol sequence, which covers the same region more evenly.
kind: sobol
