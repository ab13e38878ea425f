"""What `Pipeline.fit` does, once, on the host. `fitter` joins its three steps.

checking         whether the frames can be used
    sampling         which frames are read, and whether their numbers are usable
    domain           whether they are raw samples, cubes or beams, as the radar says
    faults           clipping, and channels that are dead or have low gain

choosing         what the user left open
    correlation      the taper and the padding of FFTs that the frames have had
    blanking         the range cells that the radar has switched off
    training_cells   the window of secondary data, and a pooled noise floor
    held_out         how strong a target must be under each window, with nothing compiled
    structure        whether `Autoregressive` finds more added `echoes` than the default estimator

calibration      the thresholds, for `fit`, `recalibrate` and training alike
    surrogates       Gaussian frames with the recording's interference
    trials           the receiver's levels on measured frames and on surrogates
    clutter          the signs of spiky clutter
    statistic        in spiky clutter, the statistic that needs the weakest target
    threshold        from those levels to thresholds

`occupied` marks the cells that targets fill, which must sway none of these.
"""
