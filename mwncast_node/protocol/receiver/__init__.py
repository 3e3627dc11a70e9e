"""The control plane of receivers and relays."""
