"""Stochastic approximation EM (Galarza, Lachos and Bandyopadhyay, 2017).

An asymmetric Laplace error is ϑu + √(κu)·N(0, 1), with u exponential, ϑ = (1 − 2τ)/{τ(1 − τ)} and
κ = 2/{τ(1 − τ)}. The published updates average 1/|residual| over draws of the effects, which has
no finite mean. Here u is drawn and the effects are integrated out given u, and the update of Ψ
is parameter-expanded. Step sizes, samplers, starting values and stopping rules are the paper's.
"""
