"""Texas Instruments' mmWave radars, and the DCA1000 card that records them.

A configuration is text, which `sdk` or `studio` reads into `commands`. From those, `config`
makes a `Config`, with the help of `waveform`, `antennas` and `boards`.

A capture is bytes, which `streams` puts in order and `lanes` turns into samples. `gaps` fills in
those of lost packets, and `symptoms` notices a wrong layout.

Here `tx` and `rx` are a device's transmit and receive antennas, counted from 0.
"""
