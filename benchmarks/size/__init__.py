"""What KZK leaves of the errors of a finite cell and a finite cutoff."""
