"""Parsers and writers for topology files. Other packages use them through `planning.files`."""
