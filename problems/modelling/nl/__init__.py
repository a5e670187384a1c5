"""AMPL's .nl files, as Pyomo, AMPL and JuMP write them (D. M. Gay, "Writing .nl Files")."""
