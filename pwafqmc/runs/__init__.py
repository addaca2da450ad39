"""A project on disk: its config, materials and records, and a relaxation's steps."""
