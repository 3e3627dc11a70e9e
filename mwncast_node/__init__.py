"""Files and live streams over lossy multicast, by moving window network coding."""

__version__ = "0.1.0"
