"""What `Pipeline.fit` does, once, on the host. `steps` joins the others, in this order:

sampling         which frames are read, and whether their numbers are usable
domain           whether they are raw samples or range-Doppler cubes, as the radar says
faults           clipping, and dead or deaf channels
held_out         a quick forecast of how strong a target must be
training_cells   the window of secondary data, and a pooled noise floor
surrogates       Gaussian frames with the recording's interference
trials           the receiver's levels on measured frames and on surrogates
clutter          the signs of spiky clutter
statistic        in spiky clutter, the statistic that needs the weakest target
threshold        the thresholds
tails            whether a heavy tail is targets or clutter, and so which threshold is set
echoes           targets to add to the frames
structure        whether `Autoregressive` finds more added targets than the default estimator

`recalibration` repeats the last steps for a receiver that exists.
`occupied` marks the cells that targets fill, which must sway none of these.
"""
