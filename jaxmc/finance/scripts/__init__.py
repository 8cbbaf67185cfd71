"""Payoffs that are written as small Python functions.

    text --syntax--> Definition --unrolling--> Outline --rolling--> Listing --flows--> a fold over the market

Unrolling runs the loops on the host, settles all that the terms and the past decide, and leaves a graph of what depends
on the paths. Rolling puts that graph in the order of time, and merges its dates into one routine for every step.
"""
