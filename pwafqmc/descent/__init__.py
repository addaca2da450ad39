"""What the ASE optimiser `FSSD` may move, and what it remembers."""
