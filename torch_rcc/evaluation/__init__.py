"""Measuring codecs from real files: metrics, baselines, BD-rates and plots."""
