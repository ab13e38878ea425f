"""`jaxcov inspect`: what a file holds, what is suspicious in it, and the flags that would read it.

`inspection` has either `array_files` or `captures` guess the flags, and then tries them out. Those
two look for a configuration with `neighbours`, and the first judges the axes with `axis_roles`.
Each step adds to one `report.Report`.
"""
