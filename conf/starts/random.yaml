# Independent random starts; see starts.count, starts.spread and seed.
kind: random
