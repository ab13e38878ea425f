"""Texas Instruments' configurations, boards and DCA1000 streams."""
