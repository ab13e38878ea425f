"""The receiver's steps, in pure JAX. `pipeline.chain` joins them, in this order:

compression   raw samples to range cells
doppler       range cells to Doppler bins
cubes         in place of those two, for frames that have had both FFTs
beamforming   the conventional beamformer's best direction in each cell
adaptation    a covariance from the training cells, and the adaptive filter's best direction
cfar          each cell's level over its background, from its `neighbours` and `phase_noise`
empty         the cells that set no background and do not train
network       a trained correction to that level
peaks         the cells that are detections, with `sidelobes` for what others explain
"""
