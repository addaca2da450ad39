"""The self-contained HTML report of each material, and the index across them."""
