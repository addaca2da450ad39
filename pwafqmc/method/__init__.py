"""From crystals and settings to a scheme, which is a list of terms, and from that to one evaluation."""
