"""The whole workflow on many crystals, on labels, on phases and at a temperature."""
