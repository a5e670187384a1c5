"""Step S.3 of the paper's Algorithm 3.7: from a trap x*, find x with Psi(x) <= gamma Psi(x*)."""
