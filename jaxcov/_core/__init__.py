"""The projection, and the types that hold a sample, its spectrum and an estimate.

    snapshots or S -> Sample -> Spectrum -> (an eigenvalue rule) -> Estimate -> Covariance
                      sample    spectrum, gram                      powers      covariance

`projection` goes from S to M directly, and keeps no decomposition.
"""
