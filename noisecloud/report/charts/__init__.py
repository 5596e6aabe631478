"""Each figure as a function from a result to a `Chart`, for the page and for `nc.plot`.

`most` is the largest number of times that a chart shows; more are averaged.
"""
