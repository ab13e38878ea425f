"""An array's positions and calibration, from an array file or a table that someone typed.

`cells` splits text into cells, `table` finds the header and the numbers among them, and `channels`
says what the columns mean, by the `words` of the header. Where a table could be read in two ways,
they refuse it.
"""
