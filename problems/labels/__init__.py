"""Names of variables, and users' dictionaries, Series and DataFrames matched to them."""

from problems.labels.variables import Labels as Labels  # released pickles name it here
