"""What every layer uses: arrays, units, errors, files, threads and ranks."""
