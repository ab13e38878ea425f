"""Texas Instruments' mmWave radars, and the DCA1000 card that records them.

A configuration is text, which `sdk`, `studio`, `studio_log` or `studio_script` reads into
`commands`. From those, `config` makes a `Config`, with the help of `waveform`, `sample_format`,
`antennas` and `boards`, and for the xWRL6432 of `bursts`.

A capture is bytes, which `streams` puts in order and `lanes` turns into samples, as the settings
in `card` say. `gaps` fills in those of lost packets, and `symptoms` notices a wrong layout.

Here `tx` and `rx` are a device's transmit and receive antennas, counted from 0.
"""
