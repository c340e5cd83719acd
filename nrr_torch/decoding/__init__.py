"""Predicting a trait from a network. docs/decoding.md describes the method.

A `Task` is what is to be predicted. `training.train` makes a `Decoder` of some of its scans, and is
given no others, so nothing can leak from the people whom the decoder then predicts.
"""
