"""Filling an SDS archive from an FDSN data centre."""
