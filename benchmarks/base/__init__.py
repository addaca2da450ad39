"""How well RPA carries a small walk to a larger cell and a higher cutoff."""
