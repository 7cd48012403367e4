"""Tables in and out: frames to arrays, and results to frames.

    frame --adapter--> pandas --records--> Records --arrays--> Arrays --(fit)--> frames

The command reads files into `Records` too, without loading JAX. Only `door`, `errors`
and `fourier` may be imported without loading pandas.
"""
