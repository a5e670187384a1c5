"""Measurements. Each script prints its figures beside their targets."""
