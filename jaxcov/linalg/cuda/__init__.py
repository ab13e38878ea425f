"""The CUDA back end: `eigh` and the fused projection, for complex64 and N from 2 to 32.

`compiler` makes PTX of the sources here, `launch` has XLA run it, `proofs` keeps what each device
has shown, and `backend` decides from those whether a call goes to the kernel.
"""
