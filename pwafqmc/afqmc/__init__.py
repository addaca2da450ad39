"""Phaseless auxiliary-field quantum Monte Carlo with back-propagation."""
