"""From a radar's configuration to a way of reading its recording.

`reading` tells the kinds of configuration apart, and has `ti` or `infineon` make a `Config`.
`plans` fills in the options and axes that the user left out, and `layouts` settles what a
configuration does not say of a capture's words.
"""
