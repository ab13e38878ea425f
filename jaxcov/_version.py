"""The version, which the build reads from here, so that a plain checkout knows it too."""

VERSION = "0.4.0"
