"""Names of variables, and users' dictionaries, Series and DataFrames matched to them."""
