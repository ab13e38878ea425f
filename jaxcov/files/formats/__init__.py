"""Arrays in the formats that people save them in.

`containers.FORMATS` lists the formats that describe their own arrays, each with its reader here.
`raw` reads bytes that do not. Every reader gives `stored.Stored` arrays, which load nothing until
they are asked, and `choosing` picks the one that is meant.
"""
