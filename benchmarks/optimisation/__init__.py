"""The optimisers and the reported space group, on surfaces whose minimum is known."""
