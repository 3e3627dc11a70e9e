"""Simulator, baseline schemes, testbed, figures and reports."""
