"""Findings about a model, or about an answer."""
