"""What builds the manual in `docs/`: its generated tables, its drawn figures and the site's formulas."""
