"""Rough DFT that tells what kind of crystal is at hand. Nothing here knows of settings."""
