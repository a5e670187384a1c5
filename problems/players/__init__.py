"""Problems that are stated by what each player wants. docs/players.md is the manual.

player      what the user writes
assembly    checks who controls what, names the multipliers, and builds the Problem
game        F: the players' first-order conditions, from a trace of their functions
deviation   whether a player would leave a point, judged by its own functions
curvature   a direction of negative curvature within a cone
"""
