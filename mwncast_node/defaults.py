"""Defaults that the commands show in their help, kept apart so that showing them loads nothing."""

GROUP = "239.255.77.1"
PORT = 7747
