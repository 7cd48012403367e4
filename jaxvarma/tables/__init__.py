"""Tables in and out: files and frames to arrays, and results to frames.

    file --files.reader--> Records --arrays--> Arrays --(fit)--> frames
    frame --adapter--> pandas --records--^

Only `door` and `fourier` may be imported without loading pandas. Reading a file does
not load JAX.
"""
