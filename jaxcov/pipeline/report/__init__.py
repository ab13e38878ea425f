"""On the host, after the maps: a row for each target.

detections      the rows and their columns
echoes          the detected cells, and where between the bins each echo lies
separation      several echoes in one cell, told apart by direction
unfolding       targets past the velocity limit of TDM-MIMO
shadowed        weak echoes beside a strong one, likewise
doa             the direction-of-arrival (DOA) estimates for that
summary         what `Receiver.describe` says
flood           whether the rows are too many to believe
"""
