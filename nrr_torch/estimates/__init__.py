"""Regressing every edge on the traits. Each way of doing so gives `Estimates`.

`generalised.py` is the regression of a fit, `ordinary.py` that of the permutation tests, and
`t_tests.py` that by which a replication judges a fit.
"""
