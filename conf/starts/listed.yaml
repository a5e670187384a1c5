# The starts that come with each problem.
kind: listed
