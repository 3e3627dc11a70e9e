"""The source's control plane."""
