"""Learns the term that takes the core correction from r2SCAN to CCSD(T). Users never run it."""
