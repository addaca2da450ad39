"""One reader for each format. Each returns the cell as the file has it, and adds its remarks to `notes`."""
