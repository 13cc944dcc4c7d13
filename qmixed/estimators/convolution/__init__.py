"""The normal and Laplace models of Geraci (2017).

A Laplace vector is √W times a normal one, with W standard exponential. So each model is a
closed-form or asymmetric-Laplace integral inside a rule over one or two W.
"""
