"""Exact sparse derivatives of plain NumPy code: F runs on symbols, and CasADi does the rest."""
