"""What the user writes: the settings, their presets and the config file."""
