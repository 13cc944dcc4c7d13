"""Expectation propagation (EP), for any number of random effects and grouping factors.

A row's factor exp{−ρ(e)} is replaced by a Gaussian *site* exp(−Te²/2 − ηe) in its error e. Sites
are refined until each row's exact factor and its site give the posterior the same two moments.
Holding sites on the error, not on the effects, keeps them useful when the parameters move.
"""
